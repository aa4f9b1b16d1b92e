"""How the store fails. None of these ever means "not found". `kind` is the metrics label."""

import asyncio
from collections.abc import Awaitable, Callable
from time import monotonic

from nf.base.errors import UserError


class StoreError(Exception):
    """Redis did not do, or did not confirm, what was asked. A write may still have happened."""

    kind = "unavailable"


class StoreFullError(StoreError):
    kind = "full"


class NotReplicatedError(StoreError):
    kind = "not_replicated"


class NotPrimaryError(StoreError):
    """The server is a replica, or another may have taken its place."""

    kind = "not_primary"


class RestoringError(StoreError):
    kind = "restoring"


class ReplyError(StoreError):
    """Redis answered with an error."""

    kind = "reply"

    @property
    def code(self) -> str:
        return str(self).partition(" ")[0]


class FormatError(UserError):
    """The store was written by a release that this one cannot read."""


async def patiently(write: Callable[[], Awaitable[None]], seconds: float) -> None:
    """Repeats a write four times a second while the store fails, for up to `seconds`."""
    give_up = monotonic() + seconds
    while True:
        try:
            return await write()
        except StoreError:
            if monotonic() > give_up:
                raise
            await asyncio.sleep(0.25)
