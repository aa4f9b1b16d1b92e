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

    @property
    def ended(self) -> bool:
        """Whether this is the route of a translated session that has ended.

        Such a route is kept for a while, to refuse late AARs. For any other route this is False.
        """
        return self.translation is not None and self.translation.phase == "ended"


class PeerConnection(msgspec.Struct, rename="camel"):
    """A worker's connection to a Diameter peer. It is `dialled` if we opened it."""

    peer: str
    address: str
    dialled: bool
    since: float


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
