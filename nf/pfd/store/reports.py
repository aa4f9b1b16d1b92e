"""The failures that each AF has yet to be told of: the applications that an SMF could not apply."""

import secrets
from collections.abc import Collection, Mapping

import msgspec

from nf.notifier.outbox import OUTBOX_LUA, Outbox
from nf.pfd.rules.history import Owner
from nf.pfd.store.keys import REPORT_KEYS, REPORT_OUTBOX, REPORTS, TAG
from nf.store.client import Store
from nf.store.commands import Script, lua

_REPORT, _REPORTED, _REDIRECT = (
    Script(OUTBOX_LUA, lua(__file__, name)) for name in ("report", "reported", "redirect")
)

Waiting = dict[str, str]
"""Each failed application, with a stamp that tells its latest failure from earlier ones."""


class ReportStore:
    """Keeps the waiting failures by transaction, and lists those transactions in an outbox."""

    def __init__(self, store: Store) -> None:
        self.outbox = Outbox(store, REPORT_OUTBOX, TAG)
        self._store = store

    async def add(self, owner: Owner, applications: Collection[str]) -> None:
        args = [_name(owner), secrets.token_hex(8), *applications]
        await self._store.run(_REPORT, REPORT_KEYS, args)

    async def redirect(self, owner: Owner) -> None:
        """Lets a transaction's waiting reports go to its new destination at once."""
        await self._store.run(_REDIRECT, REPORT_KEYS, [_name(owner)])

    async def waiting(self, name: str) -> Waiting:
        record = await self._store.read("HGET", REPORTS, name)
        return msgspec.json.decode(record, type=Waiting) if record else {}

    async def remove(self, name: str, told: Mapping[str, str]) -> bool:
        """Removes the failures in `told`, but keeps an application that has failed again since.

        Returns whether any failure is still waiting.
        """
        # Losing this to a failover only repeats a report, so it waits for no replica.
        args = (name, msgspec.json.encode(told))
        return bool(await self._store.run(_REPORTED, REPORT_KEYS, args, write=False))


def _name(owner: Owner) -> str:
    return f"{owner.scs_as_id}/{owner.transaction_id}"


def owner_named(name: str) -> Owner:
    """The transaction that a name in the outbox stands for."""
    return Owner(*name.rsplit("/", 1))
