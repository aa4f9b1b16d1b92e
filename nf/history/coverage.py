"""Saying what the history lacks of a period. These rules do no I/O."""

from collections.abc import Mapping

from nf.base import clock
from nf.base.words import counted
from nf.events.parts import Part
from nf.events.store import Extent
from nf.history.documents import to_the_second

_LIMITS = {
    "max_bytes": "to keep within history.max_bytes",
    "maxmemory": "to leave room under Redis's maxmemory",
}
_CAUSES = {"flood": "too many came at once", "outage": "the store was away for too long"}


def notices_about(extents: Mapping[Part, Extent], since: float, until: float) -> list[str]:
    """A sentence for each way in which events of the period were lost. Times are steady ones."""
    notices = []
    max_age = max((extent.max_age for extent in extents.values()), default=0)
    # A search without a start asks for whatever is kept.
    if max_age and clock.from_wall(1) < since < (oldest := clock.time() - max_age):
        notices.append(f"events before {to_the_second(oldest)} are older than history.max_age")
    for part, extent in extents.items():
        if extent.dropped_until > max(since, clock.time() - extent.max_age):
            why = _LIMITS.get(extent.dropped_for, "")
            last_dropped = to_the_second(extent.dropped_until + 1)
            notices.append(
                f"{part.holds} up to {last_dropped} were dropped {why}"
                f" ({counted(extent.dropped, 'event')} so far)"
            )
        for cause, why in _CAUSES.items():
            gaps = [
                g for g in extent.gaps if g.cause == cause and since <= g.last and g.first <= until
            ]
            if gaps:
                first, last = min(gap.first for gap in gaps), max(gap.last for gap in gaps)
                notices.append(
                    f"{part.holds} from {to_the_second(first)} to {to_the_second(last + 1)}"
                    f" are incomplete, because {why}"
                    f" ({counted(sum(gap.count for gap in gaps), 'event')} left out)"
                )
    return notices
