"""The gauges by peer. Peers choose their own names, so only so many of those become labels."""

from collections import defaultdict
from collections.abc import Iterable

from nf.rx import metrics
from nf.rx.procedures.counting import LABEL, MOST_LABELS, OTHER, begin_at_zero, counts_of
from nf.rx.procedures.operator.peers import RxPeer


def set_gauges(peers: Iterable[RxPeer]) -> None:
    """Replaces every series, so that a peer that has gone leaves none behind."""
    begin_at_zero()
    for gauge in (metrics.SESSIONS, metrics.CALLS, metrics.OWED, metrics.OWED_AGE, metrics.PEER_UP):
        gauge.clear()
    for labels, group in _by_labels(peers).items():
        if labels[0] in ("pcscf", "pcf"):
            metrics.SESSIONS.labels(*labels).set(sum(peer.sessions for peer in group))
            metrics.CALLS.labels(*labels).set(sum(peer.calls for peer in group))
            counts_of(labels[0], labels[1].encode())
            metrics.OWED.labels(*labels).set(sum(peer.owed for peer in group))
            metrics.OWED_AGE.labels(*labels).set(max(peer.owed_seconds for peer in group))
        if known := {peer.health for peer in group} - {"unknown"}:
            metrics.PEER_UP.labels(*labels).set(known == {"up"})


def _by_labels(peers: Iterable[RxPeer]) -> dict[tuple[str, str], list[RxPeer]]:
    """Groups the peers by role and label. The busiest come first, so all replicas choose alike."""
    groups: dict[tuple[str, str], list[RxPeer]] = defaultdict(list)
    named: dict[str, int] = defaultdict(int)
    for peer in sorted(peers, key=lambda peer: (-peer.sessions - peer.owed, peer.name)):
        has_own = named[peer.role] < MOST_LABELS and bool(LABEL.fullmatch(peer.name))
        named[peer.role] += has_own
        groups[peer.role, peer.name if has_own else OTHER].append(peer)
    return groups
