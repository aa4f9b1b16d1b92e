"""Common data types of TS 29.571, and the reading and writing of its times and features.

An optional member defaults to an empty value rather than None, so that JSON null is refused
wherever the OpenAPI does not say `nullable`.
"""

import re
from datetime import UTC, datetime
from typing import Annotated, Any, ClassVar

import msgspec
from msgspec import Meta

from nf.sbi.problem import incorrect

MAX_LIST = 64

_OCTET = r"(?:1[0-9][0-9]|2[0-4][0-9]|25[0-5]|[1-9][0-9]|[0-9])"
_IPV4 = r"\.".join([_OCTET] * 4)  # A repeated group would take twice as long to match.
_DATE_TIME = re.compile(
    r"[0-9]{4}-[0-9]{2}-[0-9]{2}[Tt][0-9]{2}:[0-9]{2}:[0-9]{2}(?:\.[0-9]+)?"
    r"(?:[Zz]|[+-][0-9]{2}:[0-5][0-9])"
)

EXPECTED: dict[str, str] = {}
"""What to call each pattern in an error message."""


def matching(pattern: str, expected: str, **constraints: Any) -> Meta:
    """A constraint that a whole string matches `pattern`. Errors say "must be `expected`"."""
    anchored = rf"^(?:{pattern})\Z"
    EXPECTED[repr(anchored)] = expected
    return Meta(pattern=anchored, **constraints)


Text = Annotated[str, Meta(max_length=1024)]
Uri = Annotated[str, Meta(min_length=1, max_length=2048)]
Dnn = Annotated[str, Meta(min_length=1, max_length=255)]
Supi = Annotated[str, matching(r"[^\n\r\u2028\u2029]+", "one line of text", max_length=512)]
Gpsi = Supi
Ipv4Addr = Annotated[str, matching(_IPV4, "an IPv4 address such as 192.0.2.1")]
Ipv4AddrMask = Annotated[
    str, matching(rf"{_IPV4}/(?:[0-9]|[12][0-9]|3[0-2])", "an IPv4 network such as 192.0.2.0/24")
]
MacAddr48 = Annotated[
    str, matching(r"[0-9A-Fa-f]{2}(?:-[0-9A-Fa-f]{2}){5}", "a MAC address like 00-00-5e-00-53-01")
]
INSTANCE_ID = r"[0-9A-Fa-f]{8}(?:-[0-9A-Fa-f]{4}){3}-[0-9A-Fa-f]{12}"
NfInstanceId = Annotated[str, matching(INSTANCE_ID, "a UUID")]
SupportedFeatures = Annotated[str, matching(r"[0-9A-Fa-f]*", "hexadecimal digits", max_length=256)]
Hex6 = Annotated[str, matching(r"[0-9A-Fa-f]{6}", "six hexadecimal digits")]
Nid = Annotated[str, matching(r"[0-9A-Fa-f]{11}", "eleven hexadecimal digits")]


ONE_LINE = r"[^\x00-\x1f\x7f\ud800-\udfff]+", "text without control characters, and not empty"

Identifier = Annotated[str, matching(*ONE_LINE, max_length=256)]


class Model(msgspec.Struct, rename="camel", omit_defaults=True, kw_only=True, gc=False):
    """A 3GPP object: snake_case here, camelCase on the wire, unknown members ignored."""

    conditional: ClassVar[tuple[str, ...]] = ()
    """Members that may be absent here, yet count as mandatory in the cause of an error."""


class Snssai(Model):
    sst: Annotated[int, Meta(ge=0, le=255)]
    sd: Hex6 = ""

    def canonical(self) -> str:
        """The slice as `sst-sd` in lower case, so that equal slices give equal strings."""
        # TS 23.003 clause 28.4.2: an SD of all ones means that there is none.
        return f"{self.sst}-{self.sd.lower() or 'ffffff'}"


class PlmnId(Model):
    mcc: Annotated[str, matching(r"[0-9]{3}", "three digits")]
    mnc: Annotated[str, matching(r"[0-9]{2,3}", "two or three digits")]


def parse_date_time(text: str) -> datetime:
    """Reads an RFC 3339 time, and gives it in UTC. Raises ValueError."""
    try:
        if _DATE_TIME.fullmatch(text):
            # Python has no leap seconds.
            whole = f"{text[:17]}59{text[19:]}" if text[17:19] == "60" else text
            return datetime.fromisoformat(whole.upper()).astimezone(UTC)
    except (ValueError, OverflowError):
        pass
    raise ValueError("must be an RFC 3339 time with a zone, such as 2030-01-31T08:00:00Z")


def member_time(text: str, pointer: str, *, mandatory: bool = True) -> datetime:
    """Reads a time in a request body. A bad one is a 400 Problem that names the member."""
    try:
        return parse_date_time(text)
    except ValueError as error:
        raise incorrect(pointer, str(error), mandatory=mandatory) from None


def format_date_time(moment: datetime) -> str:
    return moment.astimezone(UTC).isoformat().replace("+00:00", "Z")


def format_time(moment: int) -> str:
    """Writes whole Unix seconds as an RFC 3339 time."""
    return format_date_time(datetime.fromtimestamp(moment, UTC))


def format_milliseconds(moment: int) -> str:
    """Writes Unix milliseconds as an RFC 3339 time."""
    return f"{format_time(moment // 1000)[:-1]}.{moment % 1000:03}Z"


def parse_features(text: str) -> int:
    """Reads a validated SupportedFeatures string (TS 29.500 clause 6.6) as a bit mask.

    Feature number n is bit n - 1.
    """
    return int(text or "0", 16)


def format_features(features: int) -> str:
    return f"{features:x}"
