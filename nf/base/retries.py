"""How long to wait before another try."""

import random


def backoff(failures: int, initial: float, longest: float) -> float:
    """Doubles with each failure, less up to half for jitter."""
    return min(longest, initial * 2.0 ** min(failures - 1, 60)) * random.uniform(0.5, 1)
