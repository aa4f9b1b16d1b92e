"""Reading and writing Diameter messages (RFC 6733 clauses 3 and 4).

Reading a message only notes where each AVP begins. The AVPs are kept as the bytes that arrived, so
a message that we pass on keeps even those that we do not know. A peer's messages often differ only
in their values, so the layouts of recent messages are remembered.
"""

import itertools
import re
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from typing import TypeVar

from nf.diameter import codes
from nf.events.model import Event, Failure

HEADER_LENGTH = 20
MAX_DEPTH = 8

_HEADER = struct.Struct(">5I")
_AVP = struct.Struct(">II")
_read_word = struct.Struct(">I").unpack_from
# Reads an AVP's code, flags and length, and the next word, which is the vendor if the flags say so.
# The length comes in two parts, because small numbers are quicker in Python. `_SLACK` is appended
# to the data, so that a header can be read at its very end.
_read_avp = struct.Struct(">IBBHI").unpack_from
_SLACK = bytes(12)
# The place of an absent AVP lies beyond the end of any message.
_NOWHERE = (1 << 24,) * 3
_VENDOR_BIT, _MANDATORY_BIT = 1 << 31, 1 << 30
_VERSION, _LENGTH = 1 << 24, 0xFFFFFF
_NEVER_MANDATORY = (codes.PRODUCT_NAME, codes.ERROR_MESSAGE)
_OF_RESULT = (codes.RESULT_CODE, codes.EXPERIMENTAL_RESULT)
_SUCCESS = codes.SUCCESS.to_bytes(4)
_IDENTITY = re.compile(rb"[a-z0-9_][a-z0-9._-]{0,254}")
_MOST_LAYOUTS, _MOST_LAYOUT_BYTES = 512, 2048
# It takes a few readings' time to remember a layout, so that is done once in so many readings.
_READINGS_PER_LAYOUT = 32
_FAILURES = {
    codes.UNABLE_TO_DELIVER: Failure.PEER_UNREACHABLE,
    codes.TOO_BUSY: Failure.OVERLOADED,
    codes.UNKNOWN_PEER: Failure.NOT_ALLOWED,
    codes.UNKNOWN_SESSION_ID: Failure.UNKNOWN_SESSION,
}

Place = tuple[int, int, int]
"""Where an AVP begins, and where its value begins and ends."""


class DiameterError(Exception):
    """A failure, with the result code to answer with.

    `failed` is the AVP at fault, and `avps` are further AVPs for the answer. Both are encoded.
    `failure` is the reason for the history, if that is not the usual one for the result.
    """

    detail = ""
    """The reason for the operator, if that says more than the peer is told."""
    onward_result = 0
    """The status with which a PCF has refused the request's translation."""

    def __init__(
        self, result: int, reason: str, failed: bytes = b"", *, avps: bytes = b"", failure: str = ""
    ) -> None:
        super().__init__(reason)
        self.result = result
        self.failed = failed
        self.avps = avps
        self.failure = failure or _FAILURES.get(result, Failure.BAD_REQUEST)


class UnansweredError(DiameterError):
    """A request was sent and got no usable answer, so the peer may have acted on it."""

    def __init__(self, reason: str) -> None:
        super().__init__(codes.UNABLE_TO_DELIVER, reason, failure=Failure.PEER_SILENT)


_Layout = tuple[int, int, dict[int, Place], dict[int, list[Place]]]
"""A mask, what it leaves of the data read as one number, and the `places` and `repeats` of all data
of one length in which it leaves the same. The mask selects the AVP headers."""
_MessageLayout = tuple[int, int, dict[int, Place], dict[int, list[Place]], int, int, int, int]
"""The same for a message, and its flags, command, application and result. The mask selects the
result too."""

_Kind = tuple[object, ...]
L = TypeVar("L", _Layout, _MessageLayout)

_layouts: dict[_Kind, _Layout] = {}
_message_layouts: dict[_Kind, _MessageLayout] = {}
_readings = itertools.count(1)
_as_number = int.from_bytes


class Avps:
    """The AVPs of a message or of a group, found by number and decoded only when asked for.

    The constructor raises DiameterError if the AVPs' lengths do not add up to `data`. It checks the
    members of each AVP whose number is in `grouped` in the same way.
    """

    __slots__ = ("data", "places", "repeats")

    places: dict[int, Place]
    """The first AVP of each number. Others may share this, so it must not be changed."""
    repeats: dict[int, list[Place]]
    """The further AVPs of each repeated number."""

    def __init__(self, data: bytes, at: int = 0, grouped: frozenset[int] = frozenset()) -> None:
        self.data = data
        if layout := _layouts.get(kind := (data[:8], len(data), at, grouped)):
            mask, masked, self.places, self.repeats = layout
            if _as_number(data) & mask == masked:
                return
        self._read(at, grouped)
        if _is_to_be_remembered(data):
            _remember(_layouts, kind, self._layout(self._header_mask(grouped)))

    def get(self, number: int) -> bytes | None:
        """The value of an AVP, or None if it is absent. Raises DiameterError if it is repeated."""
        if (place := self.places.get(number)) is None:
            return None
        if self.repeats and number in self.repeats:
            reason = f"{name_of(number)} occurs more than once"
            failed = avp(number, self.all(number)[1])
            raise DiameterError(codes.AVP_OCCURS_TOO_MANY_TIMES, reason, failed)
        _, start, stop = place
        return self.data[start:stop]

    def required(self, number: int) -> bytes:
        _, start, stop = self.places.get(number, _NOWHERE)
        if start < stop and number not in self.repeats:
            return self.data[start:stop]
        self.get(number)  # This raises if it is repeated.
        raise DiameterError(codes.MISSING_AVP, f"{name_of(number)} is missing", avp(number, b""))

    def check_present(self, *numbers: int) -> None:
        """Raises DiameterError unless each of these AVPs occurs exactly once."""
        for number in numbers:
            if number not in self.places or number in self.repeats:
                self.required(number)

    def first(self, number: int) -> bytes:
        """The value of the first AVP of a number, or nothing. This never raises."""
        _, start, stop = self.places.get(number, _NOWHERE)
        return self.data[start:stop]

    def all(self, number: int) -> list[bytes]:
        if number in self.repeats:
            return [self.data[start:stop] for _, start, stop in self._all_places(number)]
        return [self.first(number)] if number in self.places else []

    def integer(self, number: int) -> int | None:
        return _unsigned32(number, self.get(number) or b"") if number in self.places else None

    def integers(self, number: int) -> list[int]:
        return [_unsigned32(number, v) for v in self.all(number)] if number in self.places else []

    def text(self, number: int) -> str | None:
        return _text(number, self.get(number) or b"") if number in self.places else None

    def texts(self, number: int) -> list[str]:
        return [_text(number, value) for value in self.all(number)]

    def identity(self, number: int) -> bytes:
        if name := identity(value := self.required(number)):
            return name
        raise invalid(number, value, "is no host name")

    def groups(self, number: int) -> list["Avps"]:
        return list(map(Avps, self.all(number)))

    def encoded(self, number: int) -> bytes:
        """Every AVP of this number, with its header, as the bytes that arrived."""
        return b"".join([self.data[at : stop + 3 & -4] for at, _, stop in self._all_places(number)])

    def _all_places(self, number: int) -> tuple[Place, ...]:
        if number in self.repeats:
            return (self.places[number], *self.repeats[number])
        return (self.places[number],) if number in self.places else ()

    def _read(self, at: int, grouped: frozenset[int]) -> None:
        places = self.places = {}
        repeats = self.repeats = {}
        size, padded = len(self.data), self.data + _SLACK
        while at < size:
            number, flags, high, length, vendor = _read_avp(padded, at)
            start, stop = at + 8, at + length + (high << 16) if high else at + length
            if flags > 127:
                number += vendor << 32
                start += 4
            if not start <= stop <= size:
                raise _bad_length(number)
            if number in grouped:
                _check_group(padded, number, start, stop, grouped)
            if number not in places:
                places[number] = at, start, stop
            elif number in repeats:
                repeats[number].append((at, start, stop))
            else:
                repeats[number] = [(at, start, stop)]
            at = stop + 3 & -4

    def _layout(self, chosen: bytearray) -> _Layout:
        mask = _as_number(chosen)
        return mask, _as_number(self.data) & mask, self.places, self.repeats

    def _header_mask(self, grouped: frozenset[int]) -> bytearray:
        """Ones for each AVP's header in the data, also within groups, and else zeros."""
        mask = bytearray(len(self.data))
        for number in self.places:
            for header, start, stop in self._all_places(number):
                mask[header:start] = b"\xff" * (start - header)
                if number in grouped:
                    mask[start:stop] = Avps(self.data[start:stop])._header_mask(grouped)
        return mask


@dataclass(slots=True)
class Link:
    """The connection that a message came over, its peer, and that one's Origin-State-Id, if any."""

    id: int = 0
    state: int = 0
    peer: bytes = b""


_NO_LINK = Link()


class Message(Avps):
    """A request or an answer. `data` must hold at least a header.

    Malformed AVPs raise nothing here. The error is kept as `flaw`, and only the AVPs before it are
    known.
    """

    __slots__ = (
        "application",
        "arrived",
        "command",
        "delegated_at",
        "event",
        "flags",
        "flaw",
        "link",
        "result",
    )

    arrived: float
    """The monotonic time at which the dispatcher got a request."""
    flags: int
    command: int
    application: int
    result: int
    """An answer's Result-Code or Experimental-Result-Code, or 0 if it has neither."""

    def __init__(
        self, data: bytes, grouped: frozenset[int] = frozenset(), link: Link = _NO_LINK
    ) -> None:
        self.data = data
        self.link = link
        self.flaw: DiameterError | None = None
        self.event = Event()
        """What the procedures have to say of a request, or why we have made a refusal."""
        self.delegated_at = 0.0
        """When a worker that was lost before it answered was given this request, in Unix time."""
        if layout := _message_layouts.get(kind := (data[:12], len(data), grouped)):
            (
                mask,
                masked,
                self.places,
                self.repeats,
                self.flags,
                self.command,
                self.application,
                self.result,
            ) = layout
            if _as_number(data) & mask == masked:
                return
        self._read_message(kind, grouped)

    @property
    def hop_by_hop(self) -> bytes:
        return self.data[12:16]

    @property
    def end_to_end(self) -> int:
        return _as_number(self.data[16:20])

    def rewritten(self, without: Iterable[int], added: bytes) -> bytes:
        """The message without some AVPs, and with others at its end."""
        data, cuts = self.data, []
        for number in without:
            if number in self.places:
                cuts.append(self.places[number])
                if number in self.repeats:
                    cuts += self.repeats[number]
        cuts.sort()
        kept, position = [], 4
        for at, _, stop in cuts:
            kept.append(data[position:at])
            position = stop + 3 & -4
        kept += data[position:], added
        rest = b"".join(kept)
        return (_VERSION + 4 + len(rest)).to_bytes(4) + rest

    def _read_message(self, kind: _Kind, grouped: frozenset[int]) -> None:
        _, word, self.application, _, _ = _HEADER.unpack_from(self.data)
        self.flags, self.command, self.result = word >> 24, word & _LENGTH, 0
        try:
            self._read(HEADER_LENGTH, grouped)
            if self.flags < codes.REQUEST:
                self.result = self._result()
        except DiameterError as flaw:
            self.flaw = flaw
            return
        if _is_to_be_remembered(self.data):
            chosen = self._header_mask(grouped)
            for number in self.places.keys() & _OF_RESULT:
                _, start, stop = self.places[number]
                chosen[start:stop] = b"\xff" * (stop - start)
            facts = self.flags, self.command, self.application, self.result
            _remember(_message_layouts, kind, (*self._layout(chosen), *facts))

    def _result(self) -> int:
        # The peer has acted on the request, so a repeated Result-Code does not spoil a success.
        if self.first(codes.RESULT_CODE) == _SUCCESS:
            return codes.SUCCESS
        if (result := self.integer(codes.RESULT_CODE)) is not None:
            return result
        group = Avps(self.get(codes.EXPERIMENTAL_RESULT) or b"")
        return group.integer(codes.EXPERIMENTAL_RESULT_CODE) or 0


def extended(message: bytes, added: bytes) -> bytes:
    """A message with further AVPs at its end."""
    return b"".join(((_VERSION + len(message) + len(added)).to_bytes(4), message[4:], added))


def whole_messages(data: bytes, at: int, limit: int) -> tuple[list[bytes], int]:
    """The messages from `at` on, and where the first begins that is incomplete or ill-framed."""
    messages, size = [], len(data)
    last_header = size - HEADER_LENGTH
    while at <= last_header:
        length = _read_word(data, at)[0] - _VERSION
        if length < HEADER_LENGTH or length > limit or length & 3 or (end := at + length) > size:
            break
        messages.append(data[at:end])
        at = end
    return messages, at


def framed_length(data: bytes, at: int, limit: int) -> int:
    """The length of the message whose header begins at `at`.

    Raises DiameterError for a wrong version or length, after which the next message cannot be
    found.
    """
    length: int = _read_word(data, at)[0] - _VERSION
    if HEADER_LENGTH <= length <= limit and not length & 3:
        return length
    if data[at] != 1:
        raise DiameterError(codes.UNSUPPORTED_VERSION, "the version is not 1")
    reason = f"a message's length must be a multiple of 4, from {HEADER_LENGTH} to {limit}"
    raise DiameterError(codes.INVALID_MESSAGE_LENGTH, reason)


def avp(number: int, value: bytes | int, *, mandatory: bool = True) -> bytes:
    """Encodes an AVP. An integer becomes an Unsigned32. A group's value is its members, joined."""
    if isinstance(value, int):
        value = value.to_bytes(4)
    flags = _MANDATORY_BIT if mandatory and number not in _NEVER_MANDATORY else 0
    if vendor := number >> 32:
        flags, value = flags | _VENDOR_BIT, vendor.to_bytes(4) + value
    return _AVP.pack(number & 0xFFFFFFFF, flags | 8 + len(value)) + value + bytes(-len(value) & 3)


def encode(flags: int, command: int, application: int, end_to_end: int, avps: bytes) -> bytes:
    """Encodes a message. Its hop-by-hop id is left for the connection to fill in."""
    first, second = _VERSION | HEADER_LENGTH + len(avps), flags << 24 | command
    return _HEADER.pack(first, second, application, 0, end_to_end) + avps


def retransmitted(request: bytes) -> bytes:
    """A request with the T flag, which says that it may have been received before."""
    return request[:4] + bytes([request[4] | codes.RETRANSMITTED]) + request[5:]


def identity(name: bytes) -> bytes:
    """A host or realm name in lower case and without a final dot, or empty if it is invalid."""
    name = name.lower().rstrip(b".")
    return name if _IDENTITY.fullmatch(name) and b".." not in name else b""


def has_passed(request: Message, host: bytes) -> bool:
    """Whether a request's Route-Record says that it has been through this host."""
    return host in map(identity, request.all(codes.ROUTE_RECORD))


def address_value(address: IPv4Address | IPv6Address) -> bytes:
    return (b"\0\1" if address.version == 4 else b"\0\2") + address.packed


def invalid(number: int, value: bytes, reason: str) -> DiameterError:
    return DiameterError(codes.INVALID_AVP_VALUE, f"{name_of(number)} {reason}", avp(number, value))


def name_of(number: int) -> str:
    vendor = f" of vendor {number >> 32}" if number >> 32 else ""
    return f"AVP {number & 0xFFFFFFFF}{vendor}"


def _is_to_be_remembered(data: bytes) -> bool:
    return not next(_readings) % _READINGS_PER_LAYOUT and len(data) <= _MOST_LAYOUT_BYTES


def _remember(layouts: dict[_Kind, L], kind: _Kind, layout: L) -> None:
    layouts[kind] = layout
    if len(layouts) > _MOST_LAYOUTS:
        del layouts[next(iter(layouts))]


def _check_group(
    padded: bytes, group: int, at: int, end: int, grouped: frozenset[int], depth: int = 1
) -> None:
    """Raises DiameterError unless a group's members fill it, and likewise for groups within.

    This repeats the loop of `Avps` on purpose. It copies and indexes nothing, which saves about a
    third of the time for each group of each message.
    """
    if depth > MAX_DEPTH:
        raise invalid(group, b"", f"is nested more than {MAX_DEPTH} deep")
    while at < end:
        number, flags, high, length, vendor = _read_avp(padded, at)
        start, stop = at + 8, at + length + (high << 16) if high else at + length
        if flags > 127:
            number += vendor << 32
            start += 4
        if not start <= stop <= end:
            raise _bad_length(number)
        if number in grouped:
            _check_group(padded, number, start, stop, grouped, depth + 1)
        at = stop + 3 & -4


def _bad_length(number: int) -> DiameterError:
    reason = f"{name_of(number)} has an impossible length"
    return DiameterError(codes.INVALID_AVP_LENGTH, reason, avp(number, b""))


def _unsigned32(number: int, value: bytes) -> int:
    if len(value) != 4:
        reason = f"{name_of(number)} must have four bytes"
        raise DiameterError(codes.INVALID_AVP_LENGTH, reason, avp(number, 0))
    return _as_number(value)


def _text(number: int, value: bytes) -> str:
    try:
        # Kamailio ends some of its texts as C does.
        return value.rstrip(b"\0").decode()
    except UnicodeDecodeError:
        raise invalid(number, value, "is not UTF-8") from None
