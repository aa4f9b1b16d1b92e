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
    """The page of items whose keys sort after `cursor`.

    The cursor is a key rather than a position. So adding or removing an item between two pages
    makes the reader miss no other item.
    """
    first = nsmallest(limit + 1, (item for item in items if key(item) > cursor), key)
    return Page(first[:limit], key(first[limit - 1]) if len(first) > limit else None)


def unknown_cursor() -> UserError:
    return UserError("the cursor is not one that this list has given")
