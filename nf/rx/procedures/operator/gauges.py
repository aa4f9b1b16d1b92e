"""The gauges by peer. Peers choose their own names, so only so many of those become labels."""

import re
from collections import defaultdict
from collections.abc import Iterable

from nf.rx import metrics
from nf.rx.procedures.operator.peers import RxPeer

MOST_LABELS = 64
"""How many peers of each role have series of their own."""
OTHER = "other"

_LABEL = re.compile(r"[\w.-]{1,255}|https?://[\w.:\[\]-]{1,261}", re.ASCII)


def set_gauges(peers: Iterable[RxPeer]) -> None:
    """Replaces every series, so that a peer that has gone leaves none behind."""
    for gauge in (metrics.SESSIONS, metrics.OWED, metrics.OWED_AGE, metrics.PEER_UP):
        gauge.clear()
    for labels, group in _by_labels(peers).items():
        if labels[0] in ("pcscf", "pcf"):
            metrics.SESSIONS.labels(*labels).set(sum(peer.sessions for peer in group))
            metrics.OWED.labels(*labels).set(sum(peer.owed for peer in group))
            metrics.OWED_AGE.labels(*labels).set(max(peer.owed_seconds for peer in group))
        if known := {peer.health for peer in group} - {"unknown"}:
            metrics.PEER_UP.labels(*labels).set(known == {"up"})


def _by_labels(peers: Iterable[RxPeer]) -> dict[tuple[str, str], list[RxPeer]]:
    """Groups the peers by role and label. The busiest come first, so all replicas choose alike."""
    groups: dict[tuple[str, str], list[RxPeer]] = defaultdict(list)
    named: dict[str, int] = defaultdict(int)
    for peer in sorted(peers, key=lambda peer: (-peer.sessions - peer.owed, peer.name)):
        has_own = named[peer.role] < MOST_LABELS and bool(_LABEL.fullmatch(peer.name))
        named[peer.role] += has_own
        groups[peer.role, peer.name if has_own else OTHER].append(peer)
    return groups
