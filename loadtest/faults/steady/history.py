"""What the steady peers record: each request with its answer, and each phone's PDU session."""

import math
from dataclasses import dataclass, field
from time import monotonic
from typing import Any, Literal

Request = Literal[
    "registration",
    "DELETE",
    "discovery",
    "PFD fetch",
    "readiness",
    "AAR",
    "later AAR",
    "STR",
    "ASR",
    "termination",
]

_SUCCESSES: dict[Request, tuple[int, ...]] = {
    "registration": (201,),
    # Its binding may have been replaced.
    "DELETE": (204, 404),
    "discovery": (200,),
    "PFD fetch": (200,),
    "readiness": (200,),
    "termination": (204,),
}


@dataclass(eq=False, slots=True)
class Exchange:
    """A request and its answer."""

    request: Request
    site: str
    replica: str
    subject: str
    sent: float
    waited: float
    patience: float
    """How long its sender waits for an answer."""
    status: int | None
    """The HTTP status or the Diameter result, if an answer came."""
    answer: Any = None
    expected: Any = None
    """The members that the answer to a read must have."""

    @property
    def in_time(self) -> bool:
        return self.status is not None and self.waited <= self.patience

    @property
    def succeeded(self) -> bool:
        return self.in_time and self.status in _SUCCESSES.get(self.request, (2001,))


@dataclass(eq=False, slots=True)
class Phone:
    """One PDU session. It is up once its registration has had any answer in time."""

    binding: dict[str, Any]
    registration: Exchange
    location: str = ""
    released: bool = False
    deletion: Exchange | None = None

    @property
    def supi(self) -> str:
        return str(self.binding["supi"])

    @property
    def is_up(self) -> bool:
        return self.registration.in_time and not self.released


@dataclass(slots=True)
class Outage:
    """A fault as it unfolds."""

    fault: str
    victim: str = ""
    """The site that it befalls, if any."""
    start: float = math.inf
    victim_is_down: bool = False
    """True while the victim's peers are gone with their site."""
    events: dict[str, float] = field(default_factory=dict)
    """In seconds from the start."""

    @property
    def name(self) -> str:
        return f"{self.fault} {self.victim}".strip()

    def mark(self, event: str) -> None:
        """The first event is the start."""
        self.start = min(self.start, monotonic())
        self.events[event] = round(monotonic() - self.start, 2)

    def silences(self, site: str) -> bool:
        return self.victim_is_down and site == self.victim

    def befell(self, exchange: Exchange) -> bool:
        """Whether a request was made at the victim, and had no answer before the fault."""
        return exchange.site == self.victim and exchange.sent + exchange.waited >= self.start

    def describe(self, exchange: Exchange) -> str:
        what = f"{exchange.request} {exchange.subject}".strip()
        outcome = f"{exchange.status or 'no answer'} after {exchange.waited:.2f} s"
        return f"{exchange.sent - self.start:+.2f} s, {exchange.replica}: {what} got {outcome}"


@dataclass(slots=True)
class History:
    outage: Outage
    exchanges: list[Exchange] = field(default_factory=list)
    phones: list[Phone] = field(default_factory=list)
    """Of the sessions that have had one address, the earlier comes first."""
