"""What each reason for a failure or an end means, and what the operator can do about it."""

from typing import NamedTuple

from nf.events.model import Failure
from nf.rx.rules.lifecycle import Reason


class Explanation(NamedTuple):
    meaning: str
    advice: str


_TABLE: dict[str, tuple[str, str]] = {
    Failure.NO_BINDING: (
        "No binding has the UE's address or identity.",
        "See in the UE's history whether its PCF registered one. A 4G phone needs"
        " diameter.fallback.",
    ),
    Failure.BINDING_DIFFERS: (
        "A binding has the address, but another DNN, IP domain, slice or identity.",
        "Compare what the peer asks for with what the PCF registers.",
    ),
    Failure.SEVERAL_BINDINGS: (
        "Bindings at several PCFs match.",
        "Delete the one that was left behind, or give overlapping pools an IP domain.",
    ),
    Failure.UNKNOWN_SESSION: (
        "The request is for a session that has ended or never began.",
        "Look for an earlier event with the same Session-Id.",
    ),
    Failure.SESSION_ID_IN_USE: (
        "Another session still has this Session-Id.",
        "Give each P-CSCF its own identity, and end the old session.",
    ),
    Failure.N5_OFF: (
        "The UE's PCF has no Diameter, and translation to N5 is off.",
        "Turn diameter.n5 on, or have the PCF register its pcfDiamHost.",
    ),
    Failure.BAD_REQUEST: (
        "The request is malformed, or lacks something.",
        "Correct the field or the AVP that the event names, at the peer.",
    ),
    Failure.NOT_ALLOWED: (
        "The peer may not make this request.",
        "Check its access token and its certificate.",
    ),
    Failure.NOT_FOUND: (
        "The resource or the path does not exist.",
        "See whether it was removed earlier, and check the peer's URL.",
    ),
    Failure.TOO_LATE: (
        "The request was not complete, or not served, in time.",
        "Check the network to the peer, and the load.",
    ),
    Failure.OVERLOADED: (
        "Too many requests were waiting, at nf or for the PCF.",
        "Add workers or replicas, or find out why the PCF is slow.",
    ),
    Failure.STORE_UNAVAILABLE: (
        "Redis could not be reached, or took no writes.",
        "Run nf status, and read Redis's log for that time.",
    ),
    Failure.STORE_FULL: (
        "Redis had reached its maxmemory.",
        "Give it more memory, or remove stale bindings.",
    ),
    Failure.PEER_UNREACHABLE: (
        "The request could not be sent on to the PCF or the other peer.",
        "Check that the peer runs, and that diameter.pcfs or notifier.allow has its address.",
    ),
    Failure.PEER_SILENT: (
        "The PCF or the other peer was asked, and did not answer in time.",
        "Look at that peer's load and log.",
    ),
    Failure.PEER_REFUSED: (
        "The PCF or the other peer has refused the request.",
        "Look up the result in that peer's log, and check the subscriber's policy.",
    ),
    Failure.INTERNAL_ERROR: (
        "The request has met a fault in nf.",
        "Read the replica's log for that time, and report it.",
    ),
    Reason.HUNG_UP: (
        "The P-CSCF has ended the call, but its STR could not be served at once.",
        "Nothing is needed, since nf tells the PCF later.",
    ),
    Reason.UNANSWERED: (
        "The first AAR has failed, but the PCF may have acted on it.",
        "Look at the reason of that AAR.",
    ),
    Reason.EXPIRED: (
        "No AAR has renewed the session within its lifetime.",
        "If it was still in use, raise the P-CSCF's lifetime or diameter.session_lifetime.",
    ),
    Reason.AF_RESTARTED: (
        "The P-CSCF has restarted, and lost the call.",
        "Find out from its log why it restarted.",
    ),
    Reason.AF_FORGOT: (
        "The P-CSCF no longer knew the session.",
        "Look for a restart or a lost connection at the P-CSCF.",
    ),
    Reason.PCF_ABORTED: (
        "The PCF has aborted the call, as it does when the UE's PDU session or bearer goes.",
        "Look at the SMF and the radio network for that time.",
    ),
    Reason.PCF_RESTARTED: (
        "The PCF has restarted, and lost the call.",
        "Find out from its log why it restarted.",
    ),
    Reason.PCF_FORGOT: (
        "The PCF no longer had the session.",
        "Look for a restart of the PCF.",
    ),
    Reason.BINDING_REMOVED: (
        "The UE's binding was removed during the call.",
        "See in the UE's history why it was removed.",
    ),
    Reason.OPERATOR: (
        "An operator has ended the call.",
        "Run nf audit to see who.",
    ),
}
_UNKNOWN = ("A later release has recorded this reason.", "Look it up in that release's manual.")


def is_known(reason: str) -> bool:
    return reason in _TABLE


def explanation_of(reason: str) -> Explanation:
    return Explanation(*_TABLE.get(reason, _UNKNOWN))
