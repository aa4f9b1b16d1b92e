"""The markers with which published lists say how a name matches, turned into domain names of a PFD.

These are the notations of v2fly, Clash and Surge, Adblock, dnsmasq and hosts files.
"""

import re
from collections.abc import Callable
from ipaddress import ip_address

from nf.pfd.rules.domains import literal, only_subdomains, with_subdomains

_LABEL = r"(?!-)[a-z0-9_*-]{1,63}(?<!-)"
_HOST = re.compile(rf"(?=.{{1,253}}$)(?:{_LABEL}\.)*(?![0-9*-]+$){_LABEL}")
_ATTRIBUTES = re.compile(r"(?:(?:(?<!\s)\s++|:)[@&][!\w-]++){1,16}$")
_V2FLY = re.compile(r"(full|domain|keyword|regexp?|include|geosite|geoip|ext)\s*:\s*(.*)", re.I)
_CLASH = re.compile(r"(?:domain|host)(|-suffix|-keyword|-wildcard|-regex)\s*,\s*(.*)", re.I)
_OTHER_CLASH = re.compile(
    r"(USER-AGENT|URL-REGEX|GEOIP|GEOSITE|IP-ASN|RULE-SET|DOMAIN-SET|AND|OR|NOT|MATCH|FINAL"
    r"|PROTOCOL|NETWORK|(PROCESS|SRC|DST|DEST)-[A-Z-]+)\s*,"
)
_ADBLOCK = re.compile(r"\|\|([^\s/^$|]+(?:\.[^\s/^$|.]+|(?=\^)))(?:\^\|?)?(?:\$(?:important|all))?")
_OTHER_ADBLOCK = re.compile(r"@@[|/]|\|\|[^\s.]+\.|\|https?:|[^\s#]+\.\w+#[@?$%]?#\S")
_DNSMASQ = re.compile(r"(?:server|address|local|ipset|nftset)=/(\S+)/[^/\s]*")
_LOCAL = re.compile(r"localhost(\.localdomain)?|local|broadcasthost|ip6-\w+|0\.0\.0\.0", re.I)
_MAY_BE_MARKED = re.compile(r"[\s:,|@#=]|^\+\.")


class NoRuleError(ValueError):
    """An entry is understood, but no rule of a PFD can say the same."""


def host_name(text: str) -> str:
    """A name as it is on the wire. It may hold `*`. Raises ValueError if `text` is no name."""
    name = text.lower().removesuffix(".")
    # Python's IDNA is that of 2003, which spells these letters otherwise than browsers do.
    if not (name.isascii() or re.search("[\xdf\u03c2]", name)):
        try:
            name = name.encode("idna").decode()
        except UnicodeError:
            name = ""
    if not _HOST.fullmatch(name):
        hint = "" if name.isascii() else "; give its xn-- form"
        raise ValueError(f"is not a network, an address or a domain name{hint}")
    return name


def plain_name(text: str, *, subdomains: bool = False) -> str:
    """The rule for a name that has no marker, but may have a wildcard or a leading dot."""
    if text.startswith((".", "+.")):
        text, subdomains = text.partition(".")[2], True
    name = host_name(text)
    if name.startswith("*."):
        rule = only_subdomains(name[2:])
    elif subdomains:
        rule = with_subdomains(name)
    else:
        rule = f"^{literal(name)}$" if "*" in name else name
    return rule.replace("*", ".*")


def is_v2fly(text: str) -> bool:
    return bool(_V2FLY.match(text) or _ATTRIBUTES.search(text[-200:]))


def marked_names(text: str, *, subdomains: bool = False) -> list[str] | None:
    """The domain names that a marked entry stands for, or None if `text` has no marker.

    Raises NoRuleError, or ValueError if what follows the marker is faulty.
    """
    if len(text) > 4096 or not _MAY_BE_MARKED.search(text):
        return None
    entry = _ATTRIBUTES.sub("", text.strip())
    if found := _V2FLY.fullmatch(entry):
        return [_KINDS.get(found[1].lower(), _other_list)(found[2])]
    if found := _CLASH.fullmatch(entry):
        # What follows a further comma is the proxy's policy.
        value = re.sub(r"(,[^,{}\[\]()\\$]+)+$", "", found[2]).rstrip()
        return [_KINDS[found[1].lower()](value)]
    if _OTHER_CLASH.match(entry):
        raise NoRuleError("is a proxy's rule on something other than a name or a network")
    if found := _ADBLOCK.fullmatch(entry):
        if _is_address(found[1]):
            raise NoRuleError("is an address in Adblock's notation; give it bare")
        return [_domain(found[1])]
    if _OTHER_ADBLOCK.match(entry):
        raise NoRuleError("is an Adblock exception, or a filter on more than a name")
    if found := _DNSMASQ.fullmatch(entry):
        return [_domain(name) for name in found[1].split("/")]
    first, *names = entry.split() or [""]
    if names and _is_address(first) and all(map(_is_host, names)):
        kept = (name for name in names if not _LOCAL.fullmatch(name))
        return [plain_name(name, subdomains=subdomains) for name in kept]
    if (entry != text.strip() or entry.startswith("+.")) and _is_host(entry.lstrip("+.")):
        return [plain_name(entry, subdomains=subdomains)]
    return None


def _domain(text: str) -> str:
    return plain_name(text, subdomains=True)


def _keyword(text: str) -> str:
    if not re.fullmatch(r"[\w.-]+", text, re.ASCII):
        raise ValueError("has a keyword that cannot be part of a domain name")
    return f".*{literal(text.lower())}.*"


def _pattern(text: str) -> str:
    if not text:
        raise ValueError("has no pattern after its marker")
    return text


def _other_list(_: str) -> str:
    raise NoRuleError("names another list, which is not read; join the lists first")


_KINDS: dict[str, Callable[[str], str]] = {
    **dict.fromkeys(("full", "", "-wildcard"), plain_name),
    **dict.fromkeys(("domain", "-suffix"), _domain),
    **dict.fromkeys(("keyword", "-keyword"), _keyword),
    **dict.fromkeys(("regexp", "regex", "-regex"), _pattern),
}


def _is_host(text: str) -> bool:
    """Whether a word is a host's name. One label could as well be a remark."""
    try:
        return bool(_LOCAL.fullmatch(text)) or "." in host_name(text)
    except ValueError:
        return False


def _is_address(text: str) -> bool:
    try:
        ip_address(text)
    except ValueError:
        return False
    return True
