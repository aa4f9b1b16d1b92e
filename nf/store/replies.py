"""Reading Redis's raw replies."""

from collections.abc import Sequence
from typing import TypeVar

T = TypeVar("T")


def pairs(flat: Sequence[T]) -> dict[T, T]:
    """Of a reply that alternates names and values."""
    return dict(zip(flat[::2], flat[1::2], strict=True))
