"""Reading a value that was pasted from a ticket, a log or a phone."""

import re
import unicodedata

_OPENING, _CLOSING = "\"'`<\u201c\u201d\u201e\u2018\u00ab", "\"'`>\u201c\u201d\u2018\u2019\u00bb"
_QUOTED = re.compile(f"[{_OPENING}](.*)[{_CLOSING}][,;.]?", re.DOTALL)
_SIP_URI = re.compile(r"(?:^|<)(?:sips?:(?:([^@>]*)@)?([^;?>]+)|tel:([^;>]+))", re.IGNORECASE)
_SIP_SCHEME = re.compile(r"(?:^|[<\s,])(?:sips?|tel):", re.IGNORECASE)
_LOCAL_NUMBER = re.compile(r"[^+;]*;.*phone-context=(?:\+|%2b)", re.IGNORECASE)
# Spaces and full-width forms. A raised digit marks a footnote, and is no part of the value.
_WIDE = re.compile(r"[\s\uff01-\uff5e]")

PEER_LABELS = (
    r"(?:p-?cscf|pcr?f(?:fqdn|diamhost)?|(?:origin|destination)-host)(?!:[0-9]+(?:[/,;]|$))"
)
"""The labels of a peer. In `pcf:7777`, `pcf` is a host's name and not a label."""


def pasted(text: str) -> str:
    """A value without the spaces, quotes and invisible marks that were copied along with it."""
    text = "".join(each for each in text if unicodedata.category(each) != "Cf").strip()
    quoted = _QUOTED.fullmatch(text)
    return quoted[1].strip() if quoted and text[0] not in quoted[1] else text


def unlabelled(text: str, labels: str) -> str:
    """Like `pasted`, but it also drops a label such as `IMSI:`. `labels` is a pattern."""
    label = rf"\A[\"']?(?a:{labels})(?:[\"']?\s*[:=]\s*|\s+)(?=\S)"
    for given in (text.strip(), pasted(text)):
        if found := re.match(label, given, re.IGNORECASE):
            return pasted(given[found.end() :])
    return pasted(text)


def plain(text: str) -> str:
    """A number or an address without typographic spaces and dashes, or a sentence's punctuation.

    An ellipsis stays, because the value before it was cut short.
    """
    text = _WIDE.sub(lambda found: unicodedata.normalize("NFKC", found[0]), text)
    return re.sub(r"[,;.]\Z", "", re.sub("[\u2010-\u2015\u2212]", "-", text))


def sip_uri(text: str) -> tuple[str, str] | None:
    """The user and the host of the `sip:` or `tel:` URI in a value or a header, if there is one.

    There is none in a list of URIs, or if the number holds only within a `phone-context`.
    """
    found = _SIP_URI.search(text)
    if not found or _SIP_SCHEME.search(text, found.end()):
        return None
    if _LOCAL_NUMBER.match(text, found.start()):
        return None
    return (found[1] or found[3] or "").partition(";")[0].strip(), found[2] or ""


def session_in(text: str) -> str:
    """The Session-Id in a pasted value."""
    return unlabelled(text, "session(?:-?id)?")
