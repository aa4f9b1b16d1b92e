"""The thread that keeps long computations off the event loop, which serves every function."""

import asyncio
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from nf.bdt.model.timeline import Window
from nf.bdt.rules.conditions import Conditions

T = TypeVar("T")

_MOST_STEPS_INLINE = 500
# One thread: each further one would take more of the interpreter's time from the event loop.
_THREAD = ThreadPoolExecutor(1, "bdt-planner")


def plan_size(conditions: Conditions, areas: Sequence[str], window: Window) -> int:
    """Roughly how many steps these areas' capacity timelines have, as a cost for `compute`."""
    weekly = sum(len(conditions.plan.areas[name].week) for name in areas)
    return weekly * len(window.days) // 7 + len(areas) * (1 + 2 * len(conditions.degradations))


async def compute(steps: int, work: Callable[[], T]) -> T:
    """Runs `work` in the thread, or at once if it covers only a few steps of timelines."""
    if steps <= _MOST_STEPS_INLINE:
        return work()
    return await asyncio.get_running_loop().run_in_executor(_THREAD, work)
