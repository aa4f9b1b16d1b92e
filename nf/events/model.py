"""The event, which says what happened to one request, binding or call, and why.

The procedure that knows the UE or the reason fills in that much. The code that sends the answer
adds the time, the peer and the result, and gives the event to the `Recorder`. The notifier, and the
procedures that remove a binding or end a session, write events of their own. A discovery that
succeeds has no event unless somebody traces.
"""

from enum import StrEnum
from typing import Literal

import msgspec

Kind = Literal["http", "diameter", "notification", "change"]
"""A `change` is what we did to a binding or a session without a request for it."""

SUPI_TYPES, GPSI_TYPES = ("imsi-", "nai-", "gci-", "gli-"), ("msisdn-", "extid-")

RELAYED = "relayed"
"""The `onward` of a Diameter request that was passed on as it was."""


class Failure(StrEnum):
    """Why a request or a notification has failed."""

    NO_BINDING = "no_binding"
    BINDING_DIFFERS = "binding_differs"
    """A binding has the address or identity, but another DNN, domain, slice or identity."""
    SEVERAL_BINDINGS = "several_bindings"
    UNKNOWN_SESSION = "unknown_session"
    SESSION_ID_IN_USE = "session_id_in_use"
    N5_OFF = "n5_off"
    BAD_REQUEST = "bad_request"
    NOT_ALLOWED = "not_allowed"
    NOT_FOUND = "not_found"
    TOO_LATE = "too_late"
    OVERLOADED = "overloaded"
    STORE_UNAVAILABLE = "store_unavailable"
    STORE_FULL = "store_full"
    PEER_UNREACHABLE = "peer_unreachable"
    """The request could not be sent on."""
    PEER_SILENT = "peer_silent"
    """The request was sent on, and got no usable answer in time."""
    PEER_REFUSED = "peer_refused"
    INTERNAL_ERROR = "internal_error"


class Ue(msgspec.Struct, array_like=True, gc=False):
    """The identities and addresses known of a UE. It is stored as a MessagePack array."""

    supi: str = ""
    gpsi: str = ""
    addresses: list[str] = msgspec.field(default_factory=list)

    @property
    def name(self) -> str:
        """The most lasting of the UE's names: its SUPI, or else its GPSI, or else an address."""
        return self.supi or self.gpsi or next(iter(self.addresses), "")


class Subject(msgspec.Struct, array_like=True, gc=False):
    """Whom and when an event is about. A search decodes only this much of most events."""

    binding: bytes = b""
    """The JSON of the binding concerned. It names the UE, if `ue` does not.

    It is stored as it came, because parsing it would cost more than all the rest.
    """
    binding_id: bytes = b""
    time: float = 0
    """When it ended, on the steady clock."""
    ue: Ue | None = None
    session: bytes = b""
    """The Session-Id."""
    session_name: bytes = b""
    """The digest of the Session-Id, where that itself is not known."""
    failed: bool = False


class Event(Subject, gc=False):
    """It is stored as an array, so new members go at the end. What a peer wrote stays bytes."""

    kind: Kind = "http"
    operation: str = ""
    """A name such as `bsf.register` or `rx.AAR`."""
    result: int = 0
    """The HTTP status or the Diameter result, or 0 if there is none."""
    seconds: float = 0
    peer: str = ""
    """The address or the Diameter identity of the peer that asked, or that we asked."""
    agent: bytes = b""
    """The start of the peer's `User-Agent`."""
    traceparent: bytes = b""
    correlation: bytes = b""
    """The peer's `3gpp-Sbi-Correlation-Info`."""
    pcf: bytes = b""
    """A call's PCF: its Diameter identity, or the scheme, host and port of its N5."""
    answerer: bytes = b""
    """The Origin-Host of a Diameter answer."""
    onward: str = ""
    """What we sent on for the request: `RELAYED`, or an operation of N5 such as `create`."""
    placed: str = ""
    """How a first AAR's PCF was chosen: `binding`, `destination_host` or `fallback`."""
    onward_result: int = 0
    """The answer to `onward`, or 0 if none came."""
    is_ours: bool = False
    """Whether we sent the request."""
    reason: str = ""
    """A `Failure`, or what led to a change. A later release may store others."""
    detail: str = ""
    """The reason in words."""
    remark: str = ""
    """What else the procedure has to say, even of a success."""

    def add_remark(self, remark: str) -> None:
        self.remark = f"{self.remark}; {remark}" if self.remark else remark
