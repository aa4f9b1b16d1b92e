"""Where the live trace listens in. While nobody traces, a tap costs one test of an attribute."""

from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Tap(Generic[T]):
    """A point at which the code reports what passes to a listener, if there is one."""

    __slots__ = ("listener",)

    def __init__(self) -> None:
        self.listener: Callable[[T], None] | None = None
        """The listener must return at once, and raise nothing."""
