"""The hook through which the live trace sees the traffic.

While nobody traces, the hook costs only one test of an attribute.
"""

from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Tap(Generic[T]):
    """Holds the live trace's listener, if any. Code that handles a request reports it there."""

    __slots__ = ("listener",)

    def __init__(self) -> None:
        self.listener: Callable[[T], None] | None = None
        """The listener must return at once, and raise nothing."""
