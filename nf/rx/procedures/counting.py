"""Counting the attempts to set up a call, by outcome and by peer."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable

from nf.events.model import Failure
from nf.rx import metrics
from nf.rx.rules.lifecycle import CUTTING

MOST_LABELS = 64
"""How many peers of each role have series of their own. Peers choose their own names."""
OTHER = "other"
LABEL = re.compile(r"[\w.-]{1,255}|https?://[\w.:\[\]-]{1,261}", re.ASCII)

_ACCEPTED, _FAILED = "accepted", "failed"
_ATTEMPTS = metrics.CALL_ATTEMPTS.labels()
_Counts = defaultdict[str | int, int]
_named: dict[str, dict[bytes, _Counts]] = {"pcscf": {}, "pcf": {}}


def count_attempts(attempts: Iterable[tuple[bytes, bytes, str]]) -> None:
    """Counts first AARs of calls, each given as its P-CSCF, its PCF, and why it failed, if so."""
    for (pcscf, pcf, failure), count in Counter(attempts).items():
        _ATTEMPTS[failure or _ACCEPTED] += count
        outcome = _FAILED if failure else _ACCEPTED
        counts_of("pcscf", pcscf)[outcome] += count
        if pcf:
            counts_of("pcf", pcf)[outcome] += count


def counts_of(role: str, peer: bytes) -> _Counts:
    """A peer's attempts by outcome, which begin at 0."""
    if counts := (named := _named[role]).get(peer):
        return counts
    name = peer.decode(errors="replace")
    has_own = len(named) < MOST_LABELS and LABEL.fullmatch(name)
    counts = metrics.PEER_CALL_ATTEMPTS.labels(role, name if has_own else OTHER)
    for outcome in (_ACCEPTED, _FAILED):
        counts.setdefault(outcome, 0)
    if has_own:
        named[peer] = counts
    return counts


def begin_at_zero() -> None:
    """Makes the series of every outcome. Prometheus sees no increase in a series' first value."""
    for outcome in (_ACCEPTED, *Failure):
        _ATTEMPTS.setdefault(outcome, 0)
    for reason in CUTTING:
        metrics.CALLS_CUT.labels(reason)
