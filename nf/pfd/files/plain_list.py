"""Reading a plain list of networks or domains, as services publish them, into one PFD.

A line that is not understood is an error, so that an error page or half a download replaces
nothing. A line that is understood, but that no rule can express, is left out with a warning.
"""

import re
from collections import defaultdict
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network, summarize_address_range

from nf.pfd.files.characters import invisible, named, tidy
from nf.pfd.files.fields import Catalogue, Checker
from nf.pfd.files.findings import FileError, shown
from nf.pfd.files.lint import looks_like_rule
from nf.pfd.files.markers import NoRuleError, is_v2fly, marked_names, plain_name
from nf.pfd.rules.validation import MAX_APPLICATION_BYTES

_FLOWS, _URLS, _NAMES = "flowDescriptions", "urls", "domainNames"
_KINDS = {_FLOWS: "networks", _URLS: "URLs", _NAMES: "names"}
_LONGEST_LINE = 4096
_SKIPPED = re.compile(r"#|!|;|//|\[Adblock|payload:$|---$|sep=.$", re.IGNORECASE)
_COMMENT = re.compile(r"\s(?:#|//)|(?<=[\w$])#(?![@?$%]?#)")
_BULLET = re.compile(r"^[-*\u2022]\s+")
_QUOTED = re.compile("[\"'`\u2018\u201c](.*)[\"'`\u2019\u201d]")
_QUOTES = "\"'`\u2018\u2019\u201c\u201d"
_FLOW = re.compile(r"(permit|deny)\s+(in|out)\s", re.IGNORECASE)
_URL = re.compile(r"\^?https?://\S+", re.IGNORECASE)
# A rule of Clash or Surge, or a row of a geofeed (RFC 8805).
_NETWORK_IN_ROW = re.compile(
    r"(?i:ip6?-cidr6?)\s*,\s*([^,\s]+).*|([\da-fA-F.:/]+),[A-Za-z]{2}(?:,.*)?"
)
# `0.0.0.0 0.0.0.0` is a line of many hosts files, and does not mean every address.
_BEFORE_MASK = re.compile(r"(?<=\d)(?<!^0\.0\.0\.0) +(?=(255|0)\.[\d.]+$)")
_PREFIX = re.compile(r"(?:ip6?-cidr6?\s*,\s*)?([\da-f.:]+)/\d", re.IGNORECASE)
_RANGE = re.compile(r"([\da-f.:]{3,45})\s*[-\u2013]\s*([\da-f.:]{3,45})", re.IGNORECASE)

_Rule = tuple[str, str]
"""A field of a PFD, and a value for it."""


@dataclass(frozen=True, slots=True)
class ListTarget:
    """The PFD that a list is to become."""

    application_id: str
    pfd_id: str
    subdomains: bool = False
    """Whether a name without a marker also stands for the names below it."""


def read_list(text: str, target: ListTarget, checker: Checker) -> Catalogue:
    """A catalogue of one application, with only the PFD of the list."""
    name = checker.application_id(tidy(target.application_id).strip(), "")
    if name:
        checker.new_application(name, "")
    rules = _Lines(target.subdomains, checker).read(tidy(text))
    if not rules:
        raise FileError("", "holds no network and no domain name")
    if len(rules) > 1:
        # TS 29.551 clause 5.6.2.5
        kinds = " and ".join(kind for field, kind in _KINDS.items() if field in rules)
        reason = f"mixes {kinds}, and a PFD matches only traffic that matches one of each kind"
        checker.findings.warn("", f"{reason}; give each kind a PFD of its own")
    places = {field: list(found.values()) for field, found in rules.items()}
    members = {field: list(found) for field, found in rules.items()}
    pfd = checker.pfd(
        {"pfdId": tidy(target.pfd_id).strip(), **members},
        lambda field, index: places[field][index] if field in places else "",
    )
    return {name: checker.sized((pfd,), "")} if name and pfd else {}


class _Lines:
    """Gathers the rules on the lines of a list, each once."""

    def __init__(self, subdomains: bool, checker: Checker) -> None:
        self._subdomains = subdomains
        self._findings = checker.findings
        self._v2fly = self._bare = False

    def read(self, text: str) -> dict[str, dict[str, str]]:
        """For each field, its values with their places."""
        rules, size = defaultdict[str, dict[str, str]](dict), 0
        for number, line in enumerate(text.split("\n"), 1):
            place = f"line {number}"
            for field, value in self._line(line, place):
                if value not in rules[field]:
                    rules[field][value] = place
                    size += len(value)
            if size > MAX_APPLICATION_BYTES:
                limit = f"the limit of {MAX_APPLICATION_BYTES} bytes"
                raise FileError(place, f"the PFDs are over {limit}")
        if self._v2fly and self._bare and not self._subdomains:
            reason = "has v2fly's markers, and there a bare name includes its subdomains"
            self._findings.warn("", f"{reason}; here it does so only with the subdomains option")
        return rules

    def _line(self, line: str, place: str) -> list[_Rule]:
        if len(line) > _LONGEST_LINE and not _SKIPPED.match(line):
            self._findings.error(place, f"is longer than {_LONGEST_LINE} characters")
            return []
        line = line.replace("\t", " ").replace("\ufeff", "")
        hidden = invisible(line)
        if not (entry := _entry(line.translate(dict.fromkeys(map(ord, hidden))))):
            return []
        if hidden:
            reason = f"holds the invisible character {named(hidden[0])}, which is left out"
            self._findings.warn(place, reason)
        try:
            return self._rules(entry, place)
        except NoRuleError as error:
            self._findings.warn(place, f"{shown(entry)} is left out: it {error}")
        except ValueError as error:
            self._findings.error(place, f"{shown(entry)} {error}")
        return []

    def _rules(self, entry: str, place: str) -> list[_Rule]:
        if _FLOW.match(entry):
            return [(_FLOWS, entry)]
        if _URL.fullmatch(entry):
            return [(_URLS, entry)]
        if networks := _networks(entry):
            self._check_host_bits(entry, networks[0], place)
            return [(_FLOWS, f"permit out ip from {each} to assigned") for each in networks]
        self._v2fly |= is_v2fly(entry)
        if (names := marked_names(entry, subdomains=self._subdomains)) is not None:
            self._bare |= "@" in entry and ":" not in entry
            return [(_NAMES, name) for name in names]
        if entry.startswith("^") or r"\." in entry:
            return [(_NAMES, entry.strip("/"))]
        if len(words := re.split(r"[\s,;]+", entry)) > 1:
            try:
                return [rule for w in words for rule in self._rules(w.strip(_QUOTES), place)]
            except ValueError:
                raise ValueError("is not a network, an address or a domain name") from None
        name = plain_name(entry, subdomains=self._subdomains)
        if "." not in entry.rstrip("."):
            raise NoRuleError(f"is one word; for a top-level domain, write domain:{entry}")
        self._bare = True
        return [(_NAMES, name)]

    def _check_host_bits(self, entry: str, network: str, place: str) -> None:
        """Warns of a prefix that is too short for its address, as after a broken download."""
        given = _PREFIX.match(entry)
        if given and ip_address(given[1]) != ip_address(network.partition("/")[0]):
            self._findings.warn(
                place, f"{shown(entry)} has host bits set, and is read as {network}"
            )


def _entry(line: str) -> str:
    """A line without its comment, and without what a YAML list or a spreadsheet puts around it."""
    if _SKIPPED.match(line.strip().lstrip('"')):
        return ""
    entry = line if "://" in line and " #" not in line else _COMMENT.split(line, 1)[0]
    before, _, after = entry.partition(" ;")
    if not looks_like_rule(after.strip()):
        entry = before
    entry = _BULLET.sub("", entry.strip(" ,;"))
    return quoted[1].strip() if (quoted := _QUOTED.fullmatch(entry)) else entry


def _networks(entry: str) -> list[str]:
    """The networks that an entry stands for, or none if it is no address, network or range."""
    if row := _NETWORK_IN_ROW.fullmatch(entry):
        entry = row[1] or row[2]
    if "%" in entry:  # Python would take all that follows for an IPv6 zone.
        return []
    try:
        if span := _RANGE.fullmatch(entry):
            ends = ip_address(span[1]), ip_address(span[2])
            return list(map(_written, summarize_address_range(*ends)))
        return [_written(ip_network(_BEFORE_MASK.sub("/", entry), strict=False))]
    except (ValueError, TypeError):
        return []


def _written(network: IPv4Network | IPv6Network) -> str:
    return str(network.network_address if network.num_addresses == 1 else network)
