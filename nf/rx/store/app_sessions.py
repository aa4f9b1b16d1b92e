"""The application sessions that we have at PCFs, each of which we must delete in the end.

A session is recorded here before its route names it, so none is forgotten. When it ends or expires,
it goes into the outbox (`nf.notifier.outbox`), and the notifier deletes it at the PCF.
"""

import asyncio

from nf.notifier.outbox import OUTBOX_LUA, Outbox
from nf.rx.model import Translation
from nf.rx.store.keys import APP_SESSIONS, EXPIRIES, TAG, name_for
from nf.store.client import Store
from nf.store.commands import Script, lua

_SCRIPT = Script(OUTBOX_LUA, lua(__file__, "app_sessions"))


class AppSessions:
    """Keeps the URI of each application session, and the time at which it expires."""

    def __init__(self, store: Store) -> None:
        self.outbox = Outbox(store, TAG)
        self._store = store

    async def add(self, session: Translation, seconds: float) -> None:
        await self._change("add", session, seconds)

    async def lives(self, session: Translation) -> bool:
        return await self._change("check", session)

    async def schedule(self, session: Translation, seconds: float) -> bool:
        """Lets the session expire in so many seconds. Returns False if it has already ended."""
        return await self._change("schedule", session, seconds)

    async def end(self, session: Translation) -> None:
        if not await self._change("end", session):
            # This may be the retry of an end that no replica confirmed.
            await self.outbox.confirm()

    async def end_expired(self) -> int:
        """Ends a batch of the expired sessions, and returns their number."""
        due = await self._store.read("EXISTS", EXPIRIES)
        return due and await self._run("expire")

    async def ended(self, name: str) -> tuple[bytes, str] | None:
        """The stored entry and the URI of a session that awaits deletion, and otherwise None."""
        entry, expiry = await asyncio.gather(
            self._store.read("HGET", APP_SESSIONS, name), self._store.read("ZSCORE", EXPIRIES, name)
        )
        return (entry, entry.partition(b" ")[2].decode()) if entry and not expiry else None

    async def forget(self, name: str, entry: bytes) -> None:
        await self._run("forget", name, entry)

    async def remove(self, session: Translation) -> None:
        """Forgets a session that the PCF has deleted, so that the notifier does not delete it."""
        await self._change("forget", session)

    async def _change(self, action: str, session: Translation, seconds: float = 0) -> bool:
        uri = session.uri.encode()
        entry = name_for(session.secret.encode()) + b" " + uri
        return bool(await self._run(action, name_for(uri), entry, int(seconds * 1000)))

    async def _run(self, *arguments: bytes | str | int) -> int:
        keys = (*self.outbox.keys, APP_SESSIONS, EXPIRIES)
        return int(await self._store.run(_SCRIPT, keys, arguments))
