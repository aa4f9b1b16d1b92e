"""The records that the Rx agent keeps of its sessions and of its workers."""

from typing import Any, Literal

import msgspec

from nf.bsf.lookup import Ue

Json = dict[str, Any]


class Translation(msgspec.Struct, array_like=True):
    """An Rx session that we translate to N5, where it is an application session at the PCF.

    It is stored as an array, so new members go at the end. An older release drops those when it
    changes the session.
    """

    session_id: bytes
    af_host: bytes
    af_realm: bytes
    secret: str
    """The part of the callback URI that only the PCF knows."""
    information: Json
    """All that the AARs have said of the service, under N5's names."""
    actions: list[int]
    """The Specific-Actions that the AF has asked for."""
    applied: list[int]
    """The end-to-end ids of the last AARs, by which a retransmission is known."""
    uri: str = ""
    """The URI of the application session. It is empty while that is being created."""
    phase: Literal["open", "aborted", "ended"] = "open"
    """Only the PCF aborts a session. An ended session is kept a little, to refuse late AARs."""
    removals: Json = msgspec.field(default_factory=dict)
    """For each media component that the PCF may have, how a patch would remove it."""
    patch_unanswered: bool = False
    """The last patch got no answer, so the PCF may hold more than this record says."""
    af_features: int = 0
    """The features of Rx that the AF has."""
    pcf_features: int | None = None
    """The features of N5 that the PCF has agreed to, or None if it has not said."""
    answer: bytes | None = None
    """The AVPs of the last AAA, for a copy of its AAR. An older release has left this None."""
    origin: Json = msgspec.field(default_factory=dict)
    """The members that only the creation had, in case the application session must be replaced."""
    server: str = ""
    """The start of the Server header in the PCF's answer to the creation."""


class Ending(msgspec.Struct, array_like=True, frozen=True):
    """Why a session has ended, and which of its two peers must still be told."""

    reason: str
    """One of `nf.rx.rules.lifecycle.Reason`. A later release may store others."""
    since: float
    owes_af: bool
    """The AF is still to get an ASR."""
    owes_pcf: bool
    """The PCF is still to get an STR, or the notifier the duty to delete the session there."""
    abort_cause: int = 0


class Proof(msgspec.Struct, array_like=True):
    """What it takes to find out whether an application session is still the one that we made."""

    callback: str
    """Its `notifUri`, which no other session has."""
    since: float
    """When we asked for it, over a connection that was open by then."""
    ue: Json
    """The members of the creation that named the UE's PDU session."""


class AppSession(msgspec.Struct, frozen=True, gc=False):
    """An application session at a PCF. One that an older release made may have no proof."""

    uri: str
    proof: Proof | None


class Route(msgspec.Struct, array_like=True, gc=False):
    """Where a session's requests go. It is stored as an array, so new members go at the end."""

    pcf: bytes
    """The PCF's Diameter identity. It is empty if the session is translated."""
    realm: bytes
    via: bytes
    """The peer that the AF's requests come from: the AF itself, or an agent."""
    translation: Translation | None = None
    nonce: int = 0
    """A random number, which tells one request's proposal from that of its copy."""
    ue: Ue | None = None
    """The members from here on are for the operator. An older release's routes lack them."""
    session_id: bytes = b""
    opened: int = 0
    provisional: bool = False
    """The PCF is an entry of `diameter.fallback` that has not yet said that it has the UE."""
    af: bytes = b""
    """The AF's Origin-Host. It is empty in a route that is redirected, or an older release's."""
    af_realm: bytes = b""
    af_state: int = 0
    """The AF's Origin-State-Id when the session began, or 0 if it gave none."""
    pcf_state: int = 0
    link: int = 0
    """The id of the connection that the first AAR came over."""
    began: float = 0
    """`opened`, with the fraction of its second."""
    named: bytes = b""
    """How the first AAR named the UE. A later AAR that does so too needs no closer look."""
    unbound: bool = False
    """The PCF was found without a binding."""
    authorized: int = 0
    """The Authorization-Lifetime and its grace period, in seconds. With 0 there is no limit."""
    ending: Ending | None = None
    intruders: tuple[bytes, ...] = ()
    """The other AFs that have used this Session-Id for other UEs. Their STRs are not for this."""
    is_call: bool = False
    """The first AAR had media other than SIP signalling."""

    @property
    def since(self) -> float:
        return self.began or self.opened

    @property
    def is_live(self) -> bool:
        """Whether the session has begun, as far as we know, and nobody has ended it."""
        own = self.translation
        return not self.ending and (not own or (own.phase == "open" and bool(own.uri)))

    @property
    def af_name(self) -> bytes:
        return self.af or (self.translation.af_host if self.translation else self.via)

    @property
    def pcf_name(self) -> bytes:
        """The PCF's Diameter identity, or else the scheme, host and port of its N5."""
        return origin_of(self.translation.uri).encode() if self.translation else self.pcf

    @property
    def owed(self) -> dict[Literal["pcscf", "pcf"], bytes]:
        """The names of the peers that must still be told of the session's end, by their roles."""
        peers: dict[Literal["pcscf", "pcf"], bytes] = {}
        if self.ending and self.ending.owes_af:
            peers["pcscf"] = self.af_name
        if self.ending and self.ending.owes_pcf:
            peers["pcf"] = self.pcf_name
        return peers

    @property
    def ended(self) -> bool:
        """Whether this is the route of a translated session that has ended.

        Such a route is kept for a while, to refuse late AARs. For any other route this is False.
        """
        return self.translation is not None and self.translation.phase == "ended"


def origin_of(uri: str) -> str:
    return "/".join(uri.split("/", 3)[:3])


class PeerConnection(msgspec.Struct, rename="camel"):
    """A worker's connection to a Diameter peer. It is `dialled` if we opened it."""

    peer: str
    address: str
    dialled: bool
    since: float
    suspect: bool = False
    """The peer has not answered a probe, so the connection may be half-open."""
    link: int = 0
    """The connection's id."""
    state: int = 0
    """The peer's Origin-State-Id, or 0 if it gives none."""


class N5Health(msgspec.Struct):
    """How a process's latest request or probe to a PCF with N5 has gone."""

    at: float
    problem: str = ""
    """Why the PCF could not be reached or did not answer. It is empty if the PCF answered."""


class Worker(msgspec.Struct, rename="camel"):
    """What a worker process tells the other processes about its Diameter peers."""

    id: str
    host: str
    pid: int
    connections: list[PeerConnection]
    down: dict[str, str]
    """The PCFs in the settings to which this worker has no connection, and why."""
    realms: dict[str, str] = msgspec.field(default_factory=dict)
    """The realm of each peer that this worker is connected to."""
    n5: dict[str, N5Health] = msgspec.field(default_factory=dict)
    """The PCFs with N5 that this worker has lately dealt with, by scheme, host and port."""
    replica: str = ""
    """The same for all workers of one replica, and empty for those of an older release."""
