"""Trying again: how long to back off, and repeating a change that conflicted with another."""

import asyncio
import random
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from time import monotonic
from typing import TypeVar

T = TypeVar("T")


def backoff(failures: int, initial: float, longest: float) -> float:
    """The seconds to wait before the next try. They double with each failure, less some jitter."""
    return min(longest, initial * 2.0 ** min(failures - 1, 60)) * random.uniform(0.5, 1)


class ConflictError(Exception):
    """What an attempt had read has changed meanwhile, so the attempt has written nothing."""


@dataclass(frozen=True, slots=True)
class Retrying:
    """Repeats an attempt while it raises ConflictError.

    Once both `attempts` and `seconds` are used up, this raises `failure()`. The pause between two
    attempts is random. Its upper bound grows by `step` seconds each time, up to `longest`.
    """

    failure: Callable[[], Exception]
    attempts: int
    step: float
    seconds: float = 0
    longest: float = 0.1

    async def __call__(self, attempt: Callable[[], Awaitable[T]]) -> T:
        deadline, failures = monotonic() + self.seconds, 0
        while failures < self.attempts or monotonic() < deadline:
            try:
                return await attempt()
            except ConflictError:
                failures += 1
                await asyncio.sleep(random.uniform(0, min(self.step * failures, self.longest)))
        raise self.failure()
