"""Deciding again when what a decision was based on has changed."""

import asyncio
import random
from collections.abc import Awaitable, Callable
from time import monotonic
from typing import TypeVar

from nf.sbi.problem import busy

T = TypeVar("T")

_PATIENCE = 5.0
_LEAST_ATTEMPTS = 20


class ConflictError(Exception):
    """Nothing was written."""


async def retrying(attempt: Callable[[], Awaitable[T]]) -> T:
    """An attempt goes stale only when another change has succeeded, so retries are few."""
    deadline, failures = monotonic() + _PATIENCE, 0
    while failures < _LEAST_ATTEMPTS or monotonic() < deadline:
        try:
            return await attempt()
        except ConflictError:
            failures += 1
            await asyncio.sleep(random.uniform(0, min(0.002 * failures, 0.1)))
    raise busy("the plan or the policy is being changed")
