"""Finding values that the specifications allow, but that are far more often mistakes."""

import re
import unicodedata

from nf.pfd.files.characters import invisible, named
from nf.pfd.rules.validation import DN_PROTOCOLS, dn_protocol_named

SPREADSHEET_ERROR = re.compile(r"#(N/A|REF!|VALUE!|NAME\?|DIV/0!|NUM!|NULL!|SPILL!)")

_Checks = list[tuple[re.Pattern[str], str]]


def _checks(*pairs: tuple[str, str]) -> _Checks:
    return [(re.compile(pattern, re.IGNORECASE), reason) for pattern, reason in pairs]


_FLOW = r"^(permit|deny) +(in|out) "
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_OUTSIDE_CLASS = r"(?![^\[]*\])"
_PLACEHOLDER = "looks like a placeholder"
_FULL_WIDTH = "holds full-width characters"
_REWRITTEN = "looks like a number that a spreadsheet has rewritten"

_PADDED = _checks((r"^ | $", "begins or ends with a space"))
_ANY = _PADDED + _checks(
    (
        r"^[(<\[]?([-\u2010-\u2015\u2212_?.\u2026/\x22\u3003]+|n[/.]a\.?|none|null|nil|nan"
        rf"|undefined|tb[acd]|empty|blank|not applicable|{SPREADSHEET_ERROR.pattern})[)>\]]?$",
        _PLACEHOLDER,
    ),
    (_FLOW, "looks like a flow description"),
    ("\ufffd|[\xc2\xc3][\xa1-\xbf]|\xe2\u20ac", "looks garbled by a wrong character encoding"),
    ("^[\"'`\u2018\u201c\u201e].*[\"'`\u2019\u201c\u201d]$", "has quotation marks around it"),
    (
        r"</\w+>|<br ?/?>|&(amp|nbsp);|^\*\*[^*/.].*\*\*$|\]\(https?:|^<.+>$",
        "holds HTML or Markdown",
    ),
    (r"^=", "looks like a formula"),
    (r"\$\{|\{\{", "looks like a template that was not filled in"),
)
_ID = _ANY + _checks(
    (r"^https?://", "looks like a URL"),
    (r"[.,;:]$", "ends with a punctuation mark"),
    ("[\uff10-\uff19\uff21-\uff3a\uff41-\uff5a]", _FULL_WIDTH),
    (r"^\d([.,]\d+)?E\+\d\d?$", _REWRITTEN),
    (
        rf"^(\d\d?-{_MONTH}|{_MONTH}-\d\d|\d\d?/\d\d?/\d{{4}})$",
        "looks like a date that a spreadsheet has made of an id",
    ),
    ("[a-z][\u0400-\u04ff]|[\u0400-\u04ff][a-z]", "mixes Latin and Cyrillic letters"),
)
_PATTERN = _ANY + _checks(
    (r"^(\*|na|no|yes|true|false|any|all|todo|unknown|x+|0|\[\])$", _PLACEHOLDER),
    ("[\uff01-\uff5e]", _FULL_WIDTH),
    (r"\S - \S", "looks like two list items joined by a slip of indentation"),
    (rf"(?<!\\) {_OUTSIDE_CLASS}", "holds a space; give each value an item or a row of its own"),
    (r"^[\d,.]{1,6}$", "is only a number"),
    (r"^(DNS_QNAME|T[LS]{2}_S[A-Z]{2})$", "looks like a dnProtocol"),
)
_BY_FIELD = {
    "applicationId": _ID + _checks((r"^\d+\.0$", _REWRITTEN)),
    "pfdId": _ID,
    "flowDescriptions": _PADDED,
    "urls": _PATTERN
    + _checks(
        (
            r"[,;](\^?https?://|$)|^[^/]*[,;][\w-]+\.[a-z]",
            "looks like a list; give each URL an item or a row of its own",
        ),
        (r"^\^?https?(//|:/[^/]|;//|:\\\\)|^(?!https?:)[htpsx]{3,5}://", "has a mistyped scheme"),
        (
            rf"^[-']|\x22{_OUTSIDE_CLASS}|^https?://(/|$|https?:)|^[\d.]+/\d\d?$",
            "is not shaped like a URL",
        ),
        (r"[^ -~]", "is not ASCII, as a URL on the wire is"),
    ),
    "domainNames": _PATTERN
    + _checks(
        (r"^[\d.]+(/\d+)?$|^[\da-f]*:[\da-f]*:[\da-f:]*(/\d+)?$", "is an address, not a name"),
        (f"/{_OUTSIDE_CLASS}", "looks like a URL, not a domain name"),
        (r";|,(?!\d*\})", "looks like a list; give each name an item or a row of its own"),
        (r":\d+\$?$", "has a port, which a domain name does not"),
        (r"@", "looks like an e-mail address"),
        (r"^[-$]|\w\.\.\w|[\x22'`#%]|_x000|^https?:|^[\d.-]+$", "is not shaped like a domain name"),
        (r"[^ -~]", "is not ASCII; on the wire such a name has its xn-- form"),
    ),
}
# Nearly every value passes, so one search for all patterns comes before the single ones.
_COMBINED = {
    field: re.compile("|".join(pattern.pattern for pattern, _ in checks), re.IGNORECASE)
    for field, checks in _BY_FIELD.items()
}
_SOURCES = ("AF", "NEF", "NWDAF")
_RULE = re.compile(
    rf"{_FLOW}|\^|\.\*|.*\\\.|https?://|(\*\.)?([a-z\d-]+\.)+((?-i:[a-z]{{2,}})|com|net|org)$"
    r"|(\d+\.){3}\d|[\da-f:]*::",
    re.IGNORECASE,
)
_LITERAL = re.compile(r"\\.|\[\^?\]?(?:\\.|[^\]\\])*+\]?")
# No check looks at the middle of a long, plain stretch of a URL, and searching it is slow.
_STRETCH = re.compile(r"([\w/.%-]{16})[\w/.%-]+([\w/.%-]{16})", re.ASCII)


def likely_mistake(field: str, value: str) -> str | None:
    """Why a value is probably a mistake, such as "looks like a URL", or None if it seems right."""
    if hidden := invisible(value):
        return f"holds the invisible character {named(hidden[0])}"
    if field == "dnProtocol":
        return None if dn_protocol_named(value) else f"is none of {', '.join(DN_PROTOCOLS)}"
    if field == "sourceNfType":
        return None if value in _SOURCES else f"is none of {', '.join(_SOURCES)}"
    if field == "urls" and len(value) > 128:
        value = _STRETCH.sub(r"\1\2", value)
    if _COMBINED[field].search(value):
        return next(reason for pattern, reason in _BY_FIELD[field] if pattern.search(value))
    if field in ("urls", "domainNames") and _unbalanced(value):
        return "has a bracket without its partner; quote a pattern that holds a comma"
    return None


def _unbalanced(pattern: str) -> bool:
    bare = _LITERAL.sub("", pattern)
    return bare.count("(") != bare.count(")") or bare.count("{") != bare.count("}")


def lookalike_key(name: str) -> str:
    """A key that is equal for ids which a reader would take for the same."""
    folded = unicodedata.normalize("NFKC", name).casefold()
    return " ".join(folded.split()).rstrip(".,;:")


def looks_like_rule(text: str) -> bool:
    return bool(_RULE.match(text))
