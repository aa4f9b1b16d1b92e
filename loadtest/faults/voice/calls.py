"""What the stand-ins record of each call and each session."""

from dataclasses import dataclass, field
from enum import Enum
from ipaddress import IPv4Address
from typing import Literal

from loadtest.faults.voice.host import Connection

_FIRST_UE = IPv4Address("10.192.0.0")
_RATE_STEP = 1_000_000


@dataclass(eq=False, slots=True)
class Call:
    """One call. No other has its UE meanwhile, so a session at a PCF shows whose it is."""

    number: int
    pcscf: str
    pcf: str
    state: Literal["new", "opening", "live", "over"] = "new"
    session_id: str = ""
    first_result: int | None = None
    """The result of its first AAR, if an answer came."""
    changes: int = 0
    busy: bool = False
    """True while one of its AARs awaits an answer."""
    cause: str = ""
    """What its PCF has done that is a reason to end it."""
    must_end: bool = False
    """True once nf has told its PCF that the request to end it was delivered."""
    history: list[tuple[float, str]] = field(default_factory=list)
    address: str = ""
    """The address of its UE, unless that follows from its number."""

    @property
    def ue(self) -> str:
        return self.address or str(_FIRST_UE + self.number)

    @property
    def rate(self) -> int:
        """The bit rate that it asks for. It differs with each change, and names the call."""
        return _RATE_STEP * (1 + self.changes % 100) + self.number

    def has_asked_for(self, rate: int) -> bool:
        return rate % _RATE_STEP == self.number


class Fate(Enum):
    """What became of the 201 that names an N5 session."""

    SENT = "its 201 was sent"
    SWALLOWED = "a half-open connection swallowed its 201"
    CLOSED = "nf's connection had ended before its 201"
    RESET = "nf had reset the stream before its 201"


@dataclass(eq=False, slots=True)
class Session:
    """A session at a PCF of either kind."""

    name: str
    call: Call | None
    """The call of its UE, or None if another AF has made the session."""
    created_at: float
    has_media: bool = True
    name_reused: bool = False
    """True if another UE's session has had this name at this PCF."""
    connection: Connection | None = None
    """The connection over which an N5 session was created."""
    fate: Fate | None = None
