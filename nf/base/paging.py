"""Long lists, a page at a time."""

from collections.abc import Callable, Iterable
from heapq import nsmallest
from typing import Generic, TypeVar

import msgspec

from nf.base.errors import UserError

T = TypeVar("T")


class Page(msgspec.Struct, Generic[T]):
    """A part of a list. Give `next` as the `cursor` for the next part, until it is null."""

    items: list[T]
    next: str | None


def page_of(items: Iterable[T], key: Callable[[T], str], limit: int, cursor: str) -> Page[T]:
    """The page after `cursor`. It goes by key, so a change between pages hides no other item."""
    first = nsmallest(limit + 1, (item for item in items if key(item) > cursor), key)
    return Page(first[:limit], key(first[limit - 1]) if len(first) > limit else None)


def unknown_cursor() -> UserError:
    return UserError("the cursor is not one that this list has given")
