"""The garbage collector's settings for a process that serves."""

import gc


def collect_garbage_seldom() -> None:
    """Call this once the process has started. Its work then makes hardly any cycles."""
    gc.freeze()
    gc.set_threshold(20_000)
