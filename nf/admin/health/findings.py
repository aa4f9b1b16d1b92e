"""A finding: something that is wrong, since when, and what the operator should do about it."""

from dataclasses import dataclass
from enum import Enum
from typing import Literal

Severity = Literal["critical", "warning"]
"""A finding is critical if peers go without service because of it."""

_MILDER_ALERTS = {"NfRequestsNotServed": "NfRequestsGoBadly", "NfRxPeerLost": "NfRxPeerDown"}


class Kind(Enum):
    """Each kind of finding, with its headline and its alert. A cause comes before its effects."""

    STORE_UNREACHABLE = "The store cannot be reached", "NfRedisDown"
    STORE_RESTORING = "The store is being restored", "NfRedisDown"
    SHARD_UNREACHABLE = "A part of the store cannot be reached", "NfRedisShardDown"
    STORE_REFUSES_WRITES = "The store takes no writes", "NfRedisRefusesWrites"
    STORE_UNFIT = "The store lacks a command that nf needs", "NfRedisRefusesWrites"
    NO_WORKER = "No worker is serving", "NfNoWorkers"
    PEER_DOWN = "A peer of Rx is down", "NfRxPeerLost"
    REQUESTS_FAIL = "Requests fail", "NfRequestsNotServed"
    REQUESTS_REFUSED = "Requests are refused", "NfRequestsNotServed"
    DISCOVERIES_MISS = "Discoveries find no binding", "NfRequestsGoBadly"
    PORT_FULL = "A port takes no more connections", "NfPortFull"
    REPLICA_LOST = "A replica is lost", "NfReplicaLost"
    STORE_EMPTIED = "The store has lost its data", "NfRedisEmptied"
    STORE_NEARLY_FULL = "The store is nearly full", "NfRedisNearlyFull"
    STORE_SETUP = "The store needs attention", "NfNeedsAttention"
    NO_NOTIFIER = "No notifier is live", "NfNeedsAttention"
    NOTIFICATIONS_LATE = "Notifications are late", "NfNotificationBacklog"
    SUBSCRIPTION_DROPPED = "A subscription was dropped", "NfSubscriptionDropped"
    ENDS_OWED = "A peer has not been told of ended calls", "NfRxEndsOwed"
    NRF_UNREGISTERED = "The NRF lacks a profile", "NfNrfRegistrationLost"
    REPLICAS_DISAGREE = "Replicas disagree", "NfNeedsAttention"
    RELOAD_FAILED = "A settings file is refused", "NfReloadFailed"
    RESTART_PENDING = "Changed settings wait for a restart", "NfNeedsAttention"
    BDT_OVERBOOKED = "Transfers are overbooked", "NfBdtOverbooked"

    def __init__(self, headline: str, alert: str) -> None:
        self.headline, self.alert = headline, alert

    @property
    def label(self) -> str:
        """Its name in JSON and in metrics."""
        return self.name.lower()


@dataclass(frozen=True, slots=True)
class Finding:
    kind: Kind
    severity: Severity
    subject: str
    """What tells it from the others of its kind. It stays the same while the finding lasts."""
    what: str
    action: str
    since: float | None = None
    """The steady time at which it began, if that is known."""
    is_advice: bool = False
    """Its line among the warnings ends with the action."""

    @property
    def key(self) -> str:
        return f"{self.kind.label} {self.subject}"

    @property
    def alert(self) -> str:
        is_mild = self.severity == "warning"
        return _MILDER_ALERTS.get(self.kind.alert, self.kind.alert) if is_mild else self.kind.alert

    @property
    def warning(self) -> str:
        return f"{self.what}: {self.action}" if self.is_advice else self.what


def advice(
    kind: Kind, severity: Severity, subject: str, sentence: str, since: float | None = None
) -> Finding:
    """The finding in a sentence that says what is wrong and, after its last colon, what to do."""
    what, _, action = sentence.rpartition(": ")
    return Finding(kind, severity, subject, what, action, since, is_advice=True)
