"""How the store fails. None of these ever means "not found". `kind` is the metrics label."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable, Iterator
from time import monotonic

from nf.base.errors import UserError
from nf.store.servers.url import Address


class StoreError(Exception):
    """Redis did not do, or did not confirm, what was asked. A write may still have happened."""

    kind = "unavailable"


class StoreFullError(StoreError):
    kind = "full"


class OutageError(StoreError):
    """A primary is away, or cannot have a write confirmed. A failover may mend that in seconds."""

    node: Address | None = None
    unsent = False
    """The command has surely not been run."""


class MissError(OutageError):
    """The key was not found, but a replica or another process may only be late with it."""


class NotReplicatedError(OutageError):
    kind = "not_replicated"


class NotPrimaryError(OutageError):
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

    @property
    def is_redirection(self) -> bool:
        """Whether a cluster's node says that the key's slot has moved, or is moving."""
        return self.code in ("MOVED", "ASK", "TRYAGAIN")


def classified(error: StoreError) -> StoreError:
    """Gives an error of Redis the class of its cause."""
    if not isinstance(error, ReplyError):
        return error
    if "OOM command not allowed" in str(error):
        return StoreFullError("the store is full")
    if "NOREPLICAS" in str(error):
        return unsent(NotReplicatedError("Redis has fewer replicas than min-replicas-to-write"))
    if error.code in ("CLUSTERDOWN", "LOADING", "MASTERDOWN"):
        return unsent(OutageError(str(error)))
    return error


def unsent(error: OutageError) -> OutageError:
    error.unsent = True
    return error


@contextlib.contextmanager
def after_writing() -> Iterator[None]:
    """Keeps a request that has made its write from being run again, if the block fails."""
    try:
        yield
    except OutageError as error:
        if not error.unsent:
            raise
        raise OutageError(str(error)) from None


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
