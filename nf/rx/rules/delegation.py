"""Which worker of a replica should serve the requests of an AF's connection."""

from collections import Counter

ANYWHERE = ""
"""Stands for a worker in the count of the requests that any worker serves equally well."""

# The two limits differ, so that a connection near one of them does not go to and fro.
_MOST_TO_LEAVE, _MOST_TO_STAY_AWAY = 0.1, 1 / 3


def best_worker(requests: Counter[str], own: str, present: str) -> str:
    """The worker for a connection that `own` holds and `present` serves.

    `requests` counts its latest requests by the only worker that is connected to their PCF. Work
    that needs no such worker stays with `own`, so that it remains spread over the workers.
    """
    most = _MOST_TO_LEAVE if present == own else _MOST_TO_STAY_AWAY
    if requests[ANYWHERE] > most * requests.total():
        return own
    best = max(requests.keys() - {ANYWHERE}, key=requests.__getitem__, default=own)
    return best if requests[best] > 2 * requests[present] else present
