"""The AVP and result codes of Rx (TS 29.214), and the records kept of sessions and workers."""

from typing import Any, Literal

import msgspec

from nf.bsf.lookup import Ue
from nf.diameter import codes
from nf.diameter.codes import TGPP

RX = 16777236

FRAMED_IP_ADDRESS = 8
CALLED_STATION_ID = 30
FRAMED_IPV6_PREFIX = 97
SUBSCRIPTION_ID = 443
SUBSCRIPTION_ID_DATA = 444
SUBSCRIPTION_ID_TYPE = 450

SGSN_MCC_MNC = TGPP + 18
ABORT_CAUSE = TGPP + 500
CHARGING_ADDRESS = TGPP + 501
CHARGING_IDENTIFIER = TGPP + 502
CHARGING_IDENTIFIER_VALUE = TGPP + 503
AF_APPLICATION_IDENTIFIER = TGPP + 504
AF_CHARGING_IDENTIFIER = TGPP + 505
FLOW_DESCRIPTION = TGPP + 507
FLOW_NUMBER = TGPP + 509
FLOWS = TGPP + 510
FLOW_STATUS = TGPP + 511
FLOW_USAGE = TGPP + 512
SPECIFIC_ACTION = TGPP + 513
MAX_REQUESTED_BANDWIDTH_DL = TGPP + 515
MAX_REQUESTED_BANDWIDTH_UL = TGPP + 516
MEDIA_COMPONENT_DESCRIPTION = TGPP + 517
MEDIA_COMPONENT_NUMBER = TGPP + 518
MEDIA_SUB_COMPONENT = TGPP + 519
MEDIA_TYPE = TGPP + 520
RR_BANDWIDTH = TGPP + 521
RS_BANDWIDTH = TGPP + 522
SIP_FORKING_INDICATION = TGPP + 523
CODEC_DATA = TGPP + 524
SERVICE_URN = TGPP + 525
SERVICE_INFO_STATUS = TGPP + 527
AF_SIGNALLING_PROTOCOL = TGPP + 529
RX_REQUEST_TYPE = TGPP + 533
MIN_REQUESTED_BANDWIDTH_DL = TGPP + 534
MIN_REQUESTED_BANDWIDTH_UL = TGPP + 535
IP_DOMAIN_ID = TGPP + 537
SUPPORTED_FEATURES = TGPP + 628
IP_CAN_TYPE = TGPP + 1027
RAT_TYPE = TGPP + 1032

GROUPED = frozenset(
    (
        *(codes.VENDOR_SPECIFIC_APPLICATION_ID, codes.PROXY_INFO, codes.FAILED_AVP),
        *(SUBSCRIPTION_ID, MEDIA_COMPONENT_DESCRIPTION, MEDIA_SUB_COMPONENT),
        *(FLOWS, CHARGING_IDENTIFIER, SUPPORTED_FEATURES),
    )
)

INITIAL_REQUEST, UPDATE_REQUEST, PCSCF_RESTORATION = range(3)

INVALID_SERVICE_INFORMATION = 5061
REQUESTED_SERVICE_NOT_AUTHORIZED = 5063
IP_CAN_SESSION_NOT_AVAILABLE = 5065

Json = dict[str, Any]


class Translation(msgspec.Struct, array_like=True):
    """An Rx session that we translate to N5, where it is an application session at the PCF."""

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
