"""Putting the cause in place of a store's bare refusal: a sick disk, or a missing command."""

import contextlib
from collections.abc import AsyncIterator

from nf.base.errors import UnavailableError
from nf.store.client import Store
from nf.store.errors import NotReplicatedError, ReplyError, StoreError
from nf.store.files.disk import why_unwritable
from nf.store.servers.abilities import lacks_of


@contextlib.asynccontextmanager
async def diagnosing(store: Store) -> AsyncIterator[None]:
    """Looks for the cause of a StoreError in the block."""
    try:
        yield
    except UnavailableError as error:
        # A command has worded the failure itself, to say how far it got.
        if fault := await _disk_fault(store):
            raise UnavailableError(f"{error}; {fault}") from error
        raise
    except StoreError as error:
        if fault := await _disk_fault(store):
            raise StoreError(fault) from error
        refused = isinstance(error, ReplyError | NotReplicatedError)
        if refused and (lacks := (await lacks_of(store, store.topology.primaries)).fatal):
            raise StoreError("; ".join(lacks)) from error
        raise


async def _disk_fault(store: Store) -> str:
    directory = store.dialer.directory
    return await why_unwritable(directory) if directory and directory.is_dir() else ""
