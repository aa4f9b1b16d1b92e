"""Where the live trace listens in. While nobody traces, a tap costs one test of an attribute."""

from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Tap(Generic[T]):
    __slots__ = ("listener",)

    def __init__(self) -> None:
        self.listener: Callable[[T], None] | None = None
        """Returns at once, and raises nothing."""
