"""The operator's changes: applying a catalogue, and deleting applications."""

from collections.abc import Collection, Mapping

from msgspec.structs import replace

from nf.base.errors import NotFoundError, UserError
from nf.pfd.model import Pfd
from nf.pfd.rules.history import changed_ids
from nf.pfd.store.applications import ConflictError, Edit, LimitError, PfdStore, retrying


async def apply_catalogue(
    store: PfdStore,
    catalogue: Mapping[str, tuple[Pfd, ...]],
    max_applications: int,
    *,
    prune: bool = False,
    dry_run: bool = False,
) -> Edit:
    """All or nothing. It neither changes nor prunes what an AF has provisioned."""

    async def attempt() -> Edit:
        edit = Edit()
        for name, entry in (await store.lookup(catalogue)).items():
            if entry.owner and changed_ids(entry.pfds, catalogue[name]):
                raise UserError(
                    f"application {name!r} belongs to AF {entry.owner.scs_as_id!r}: leave it out,"
                    " or take it from the AF with 'nf pfd delete'"
                )
            edit.put(entry, catalogue[name])
        if prune:
            for name, entry in (await store.everything()).items():
                if not (name in catalogue or entry.owner):
                    edit.remove(entry)
        if dry_run and edit.growth > max(0, max_applications - await store.count()):
            raise LimitError
        if edit.applications and not dry_run:
            await store.commit(edit, max_applications)
        return edit

    try:
        return await retrying(attempt)
    except LimitError:
        raise UserError(f"this would exceed pfd.max_applications, {max_applications}") from None


async def delete_applications(store: PfdStore, names: Collection[str], *, dry_run: bool) -> Edit:
    """All or nothing. An AF's application also leaves its transaction."""

    async def attempt() -> Edit:
        edit, entries = Edit(), await store.lookup(names)
        for name, entry in entries.items():
            if not entry.application:
                raise NotFoundError(f"no application {name!r}")
            edit.remove(entry)
        for owner in {entry.owner for entry in entries.values() if entry.owner}:
            if not (stored := await store.transaction(owner)):
                raise ConflictError
            kept = {n: d for n, d in stored.transaction.allowed_delays.items() if n not in entries}
            edit.put_transaction(stored, replace(stored.transaction, allowed_delays=kept))
        if not dry_run:
            await store.commit(edit, max_applications=0)
        return edit

    return await retrying(attempt)
