"""Whether anyone subscribes to binding events. Most cores never do, and their writes need not ask.

A worker believes "nobody" for a moment after it has asked. A new subscription is acknowledged only
when that moment has passed, so no change that follows it can go unreported.
"""

import asyncio
from math import inf
from time import monotonic

from nf.bsf.store.keys import SUBSCRIPTIONS
from nf.store.client import Store
from nf.store.servers.pipeline import Reply

BELIEF_SECONDS = 0.03


class Audience:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._ask_at = self._empty_until = -inf

    def surely_empty(self) -> bool:
        """Asks again early, so that steady traffic never waits for the answer."""
        now = monotonic()
        if now >= self._ask_at:
            self._ask_at = now + BELIEF_SECONDS / 3
            self._ask(now + BELIEF_SECONDS)
        return now < self._empty_until

    def _ask(self, until: float) -> None:
        def learn(reply: Reply) -> None:
            if not (reply.cancelled() or reply.exception() or reply.result()):
                self._empty_until = until

        self._store.read("EXISTS", SUBSCRIPTIONS).add_done_callback(learn)


async def outlast_beliefs() -> None:
    """Call when a subscription has been stored. A timer may fire a millisecond early."""
    await asyncio.sleep(BELIEF_SECONDS + 0.002)
