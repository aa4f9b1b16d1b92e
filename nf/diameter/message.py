"""Reading and writing messages (RFC 6733 clauses 3 and 4).

A message is only sliced. Its AVPs stay the bytes that they came as, so an agent loses none.
"""

import re
import struct
from collections.abc import Collection
from ipaddress import IPv4Address, IPv6Address

from nf.diameter import codes

HEADER_LENGTH = 20
MAX_DEPTH = 8

_HEADER = struct.Struct(">5I")
_AVP = struct.Struct(">II")
_read_avp = _AVP.unpack_from
_VENDOR_BIT, _MANDATORY_BIT = 1 << 31, 1 << 30
_LENGTH = 0xFFFFFF
_NEVER_MANDATORY = (codes.PRODUCT_NAME, codes.ERROR_MESSAGE)
_IDENTITY = re.compile(rb"[a-z0-9_][a-z0-9._-]{0,254}")


class DiameterError(Exception):
    """A request is answered with this result. `failed` is the AVP at fault, encoded."""

    def __init__(self, result: int, reason: str, failed: bytes = b"") -> None:
        super().__init__(reason)
        self.result = result
        self.failed = failed


class Avps:
    """The AVPs of a message or of a group. Raises DiameterError if they do not fill `data`."""

    __slots__ = ("data", "spans")

    def __init__(self, data: bytes, at: int = 0) -> None:
        self.data = data
        self.spans: dict[int, list[tuple[int, int, int]]] = {}
        """Where each AVP of a number begins, where its value does, and where that ends."""
        spans, size = self.spans, len(data)
        while at < size:
            if size - at < 8:
                raise DiameterError(codes.INVALID_AVP_LENGTH, "the last AVP is cut short")
            number, word = _read_avp(data, at)
            start, stop = at + 8, at + (word & _LENGTH)
            if word & _VENDOR_BIT:
                number |= int.from_bytes(data[start : start + 4]) << 32
                start += 4
            if not start <= stop <= size:
                reason = f"{name_of(number)} has an impossible length"
                raise DiameterError(codes.INVALID_AVP_LENGTH, reason, avp(number, b""))
            if number in spans:
                spans[number].append((at, start, stop))
            else:
                spans[number] = [(at, start, stop)]
            at = (stop + 3) & ~3

    def get(self, number: int) -> bytes | None:
        """The value of an AVP that may occur once."""
        if (found := self.spans.get(number)) is None:
            return None
        if len(found) > 1:
            reason = f"{name_of(number)} occurs more than once"
            failed = avp(number, self.all(number)[1])
            raise DiameterError(codes.AVP_OCCURS_TOO_MANY_TIMES, reason, failed)
        _, start, stop = found[0]
        return self.data[start:stop]

    def required(self, number: int) -> bytes:
        if value := self.get(number):
            return value
        raise DiameterError(codes.MISSING_AVP, f"{name_of(number)} is missing", avp(number, b""))

    def all(self, number: int) -> list[bytes]:
        return [self.data[start:stop] for _, start, stop in self.spans.get(number, ())]

    def integer(self, number: int) -> int | None:
        return None if (value := self.get(number)) is None else _unsigned32(number, value)

    def integers(self, number: int) -> list[int]:
        return [_unsigned32(number, value) for value in self.all(number)]

    def text(self, number: int) -> str | None:
        return None if (value := self.get(number)) is None else _text(number, value)

    def texts(self, number: int) -> list[str]:
        return [_text(number, value) for value in self.all(number)]

    def identity(self, number: int) -> bytes:
        if name := identity(value := self.required(number)):
            return name
        raise invalid(number, value, "is no host name")

    def groups(self, number: int) -> list["Avps"]:
        return [Avps(value) for value in self.all(number)]

    def encoded(self, number: int) -> bytes:
        """Every AVP of this number, as it came."""
        spans = self.spans.get(number, ())
        return b"".join([self.data[at : (stop + 3) & ~3] for at, _, stop in spans])

    def check_groups(self, grouped: frozenset[int], depth: int = 1) -> None:
        """Slices the AVPs that are known to be groups, and theirs in turn."""
        for number in grouped.intersection(self.spans):
            if depth > MAX_DEPTH:
                reason = f"groups are nested more than {MAX_DEPTH} deep"
                raise DiameterError(codes.INVALID_AVP_VALUE, reason, avp(number, b""))
            for _, start, stop in self.spans[number]:
                Avps(self.data[start:stop]).check_groups(grouped, depth + 1)


class Message(Avps):
    """`data` has at least a header. With a `flaw`, only the AVPs before that are known."""

    __slots__ = ("application", "command", "end_to_end", "flags", "flaw", "hop_by_hop")

    def __init__(self, data: bytes) -> None:
        _, word, self.application, self.hop_by_hop, self.end_to_end = _HEADER.unpack_from(data)
        self.flags: int = word >> 24
        self.command: int = word & _LENGTH
        self.flaw: DiameterError | None = None
        try:
            Avps.__init__(self, data, HEADER_LENGTH)
        except DiameterError as flaw:
            self.flaw = flaw

    @property
    def result(self) -> int:
        """Of an answer, from either of the AVPs that may hold it; 0 if it has none to read."""
        try:
            if (result := self.integer(codes.RESULT_CODE)) is None:
                group = Avps(self.get(codes.EXPERIMENTAL_RESULT) or b"")
                result = group.integer(codes.EXPERIMENTAL_RESULT_CODE)
        except DiameterError:
            return 0
        return result or 0

    def rewritten(self, without: Collection[int], added: bytes) -> bytes:
        """The message with some AVPs left out, and others at its end."""
        data, kept, position = self.data, [], 4
        for at, _, stop in sorted([s for number in without for s in self.spans.get(number, ())]):
            kept.append(data[position:at])
            position = (stop + 3) & ~3
        rest = b"".join((*kept, data[position:], added))
        return (0x01000004 + len(rest)).to_bytes(4) + rest


def framed_length(data: bytes, at: int, limit: int) -> int:
    """Of the message whose header is at this place. After an error, the next cannot be found."""
    length = int.from_bytes(data[at + 1 : at + 4])
    if data[at] != 1:
        raise DiameterError(codes.UNSUPPORTED_VERSION, "the version is not 1")
    if not HEADER_LENGTH <= length <= limit or length & 3:
        reason = f"a message's length must be a multiple of 4, from {HEADER_LENGTH} to {limit}"
        raise DiameterError(codes.INVALID_MESSAGE_LENGTH, reason)
    return length


def avp(number: int, value: bytes | int, *, mandatory: bool = True) -> bytes:
    """An integer is written as Unsigned32. A group's value is its members, joined."""
    if isinstance(value, int):
        value = value.to_bytes(4)
    flags = _MANDATORY_BIT if mandatory and number not in _NEVER_MANDATORY else 0
    if vendor := number >> 32:
        flags, value = flags | _VENDOR_BIT, vendor.to_bytes(4) + value
    return _AVP.pack(number & 0xFFFFFFFF, flags | 8 + len(value)) + value + bytes(-len(value) & 3)


def encode(flags: int, command: int, application: int, end_to_end: int, avps: bytes) -> bytes:
    """Its hop-by-hop id is left for the connection to fill in."""
    first, second = 1 << 24 | HEADER_LENGTH + len(avps), flags << 24 | command
    return _HEADER.pack(first, second, application, 0, end_to_end) + avps


def with_hop(data: bytes, hop_by_hop: int) -> bytes:
    return data[:12] + hop_by_hop.to_bytes(4) + data[16:]


def identity(name: bytes) -> bytes:
    """A host or a realm in one spelling, or nothing if it is not fit to be one."""
    name = name.lower().rstrip(b".")
    return name if _IDENTITY.fullmatch(name) and b".." not in name else b""


def has_passed(request: Message, host: bytes) -> bool:
    if codes.ROUTE_RECORD not in request.spans:
        return False
    return host in map(identity, request.all(codes.ROUTE_RECORD))


def address_value(address: IPv4Address | IPv6Address) -> bytes:
    return (b"\0\1" if address.version == 4 else b"\0\2") + address.packed


def invalid(number: int, value: bytes, reason: str) -> DiameterError:
    return DiameterError(codes.INVALID_AVP_VALUE, f"{name_of(number)} {reason}", avp(number, value))


def name_of(number: int) -> str:
    vendor = f" of vendor {number >> 32}" if number >> 32 else ""
    return f"AVP {number & 0xFFFFFFFF}{vendor}"


def _unsigned32(number: int, value: bytes) -> int:
    if len(value) != 4:
        reason = f"{name_of(number)} must have four bytes"
        raise DiameterError(codes.INVALID_AVP_LENGTH, reason, avp(number, 0))
    return int.from_bytes(value)


def _text(number: int, value: bytes) -> str:
    try:
        # Kamailio ends some of its texts as C does.
        return value.rstrip(b"\0").decode()
    except UnicodeDecodeError:
        raise invalid(number, value, "is not UTF-8") from None
