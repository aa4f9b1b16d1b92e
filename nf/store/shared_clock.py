"""Keeping the steady clocks (see `nf.base.clock`) of all processes of one store together.

The store holds the latest time that any of them has told. A process takes that time over when it
starts, whatever its host's clock says. From then on it only ever moves forward to it.
"""

import asyncio
import contextlib
import logging
from typing import NoReturn

from nf.base.clock import CLOCK, SLEW, SteadyClock
from nf.store.client import Store
from nf.store.commands import Script, lua
from nf.store.errors import StoreError
from nf.store.patterns.lease import LIVE_PREFIX
from nf.store.steps import all_replies

log = logging.getLogger(__name__)

KEY = LIVE_PREFIX + b"clock"
LIFETIME_MS = 30 * 86400 * 1000

_SCRIPT = Script(lua(__file__, "clock"))
_INTERVAL = 1.0
# The stored time may be this much behind, without any clock being wrong.
_LAG = 2 * _INTERVAL
_NOTABLE_LEAD = 5.0


async def join(store: Store, clock: SteadyClock = CLOCK) -> None:
    """Sets this process's clock by the shared one, unless that has been done. It writes nothing."""
    if clock.is_shared:
        return
    asked = clock.time()
    latest, left = await all_replies([store.read("GET", KEY), store.read("PTTL", KEY)])
    if latest and left > 0 and not clock.is_shared:
        # The time in which no process has run counts as far as both Redis's clock and ours show it.
        stored, passed = int(latest) / 1000, max(0, LIFETIME_MS - left) / 1000
        if asked > stored + passed + _LAG:
            clock.set(stored + passed)
        else:
            clock.advance_to(stored + min(passed, _LAG))
    clock.is_shared = True


async def try_to_join(store: Store) -> None:
    """Like `join`, for a process that must start without the store too."""
    with contextlib.suppress(StoreError, TimeoutError):
        async with asyncio.timeout(_INTERVAL):
            await join(store)


async def compare(store: Store, clock: SteadyClock = CLOCK) -> None:
    """Brings this process's clock and the shared one up to the later of the two."""
    await join(store, clock)
    arguments = (int(clock.time() * 1000), LIFETIME_MS, int(_LAG * 1000), 1 - SLEW)
    clock.advance_to(int(await store.run(_SCRIPT, [KEY], arguments, write=False)) / 1000)


async def keep_time(store: Store) -> NoReturn:
    """The background job of every process. It warns once of each disagreement with the host."""
    warned = False
    while True:
        with contextlib.suppress(StoreError):
            await compare(store)
        lead = CLOCK.lead()
        if abs(lead) > _NOTABLE_LEAD and not warned:
            message = "this host's clock has stepped, or differs from another replica's"
            log.warning(message, extra={"seconds_ahead": round(-lead)})
        warned = abs(lead) > _NOTABLE_LEAD or (warned and bool(lead))
        await asyncio.sleep(_INTERVAL)
