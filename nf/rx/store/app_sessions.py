"""The application sessions that we have at PCFs, each of which we must delete in the end.

A session is recorded here no later than its route names it, so none is forgotten. When it ends or
expires, it goes into the outbox (`nf.notifier.outbox`), and the notifier deletes it at the PCF.
"""

import asyncio
import functools
from collections.abc import Awaitable, Callable
from typing import TypeVar

import msgspec

from nf.notifier.outbox import OUTBOX_LUA, Outbox
from nf.rx.model import AppSession, Proof, Translation
from nf.rx.store.keys import APP_SESSIONS, EXPIRIES, PROOFS, TAG, UNCHECKED, name_for
from nf.store.client import Store
from nf.store.commands import Script, lua
from nf.store.patterns.batched import COLUMNS_LUA, BatchedScript
from nf.store.patterns.hashes import pages
from nf.store.servers.pipeline import Reply
from nf.store.steps import all_replies

T = TypeVar("T")

_SCRIPT = Script(OUTBOX_LUA, COLUMNS_LUA, lua(__file__, "app_sessions"))
_encode = msgspec.msgpack.Encoder().encode
_decode = msgspec.msgpack.Decoder(Proof).decode


class AppSessions:
    """Keeps the URI and the proof of each application session, and the time at which it expires."""

    def __init__(self, store: Store) -> None:
        self.outbox = Outbox(store, TAG)
        self._store = store
        self._keys = (*self.outbox.keys, APP_SESSIONS, EXPIRIES, PROOFS, UNCHECKED)
        batched = functools.partial(BatchedScript, store, _SCRIPT, self._keys)
        self._add = batched("add", write=True).run
        self._add_unconfirmed = batched("add", write=False).run
        self._read_live = batched("live", write=False).run
        self._renew = batched("renew", write=True).run
        self._finish = batched("finish", write=True).run
        self._read_ended = batched("ended", write=False).run
        self._forget = batched("forget", write=True).run

    def add(self, uri: str, proof: Proof, seconds: float, check_in: float = 0) -> Reply:
        """Records a session, which ends in so many seconds. Its owner is the callback's secret.

        With `check_in`, `end_unwanted` asks about the session after that many seconds. The write
        then waits for no replica, which the caller must do with `confirm_during`.
        """
        entry = _entry(proof.callback.rpartition("/")[2], uri)
        add = self._add_unconfirmed if check_in else self._add
        times = int(seconds * 1000), int(check_in * 1000)
        return add(name_for(uri.encode()), entry, _encode(proof), *times)

    async def confirm_during(self, write: Awaitable[T]) -> T:
        """Makes another write, and meanwhile waits for the replicas to hold what has been added."""
        if not self._store.waits_for_replicas:
            return await write
        outcome: T = (await all_replies((write, self.outbox.confirm())))[0]
        return outcome

    async def end_unwanted(self, is_wanted: Callable[[str, Proof], Awaitable[bool]]) -> int:
        """Checks a batch of the sessions whose check is due, and returns their number.

        A session is ended unless `is_wanted` says yes to its URI and its proof.
        """

        async def check(name: bytes) -> None:
            entry, stored = await asyncio.gather(
                self._store.read("HGET", APP_SESSIONS, name), self._store.read("HGET", PROOFS, name)
            )
            proof = _proof(stored, entry) if entry else None
            if proof and not await is_wanted(_uri_in(entry), proof):
                await self._finish(name, entry)
            await self._run("checked", name)

        if not await self._store.read("EXISTS", UNCHECKED):
            return 0
        return len(await asyncio.gather(*map(check, await self._run("unchecked", write=False))))

    async def live(self, session: Translation) -> AppSession | None:
        """The session, unless it has ended or its URI has gone to another."""
        name, entry = _stored_as(session)
        found = await self._read_live(name, entry)
        return AppSession(session.uri, _proof(found, entry)) if found else None

    def renew(self, session: Translation, seconds: float) -> Reply:
        """Lets a session expire in so many seconds. The reply is true if it is `live`."""
        return self._renew(*_stored_as(session), int(seconds * 1000))

    async def prove(self, session: Translation, proof: Proof) -> None:
        await self._run("prove", *_stored_as(session), _encode(proof))

    async def forget_stale_proofs(self) -> None:
        """Removes the proofs that an older release has left behind when it deleted a session."""
        async for page in pages(self._store, PROOFS):
            entries = await self._store.read("HMGET", APP_SESSIONS, *page)
            stale = (name for name, entry in zip(page, entries, strict=True) if not entry)
            await asyncio.gather(*(self._run("unprove", name) for name in stale))

    async def end(self, session: Translation) -> None:
        if not await self._finish(*_stored_as(session)):
            # This may be the retry of an end that no replica confirmed.
            await self.outbox.confirm()

    async def end_expired(self) -> int:
        """Ends a batch of the expired sessions, and returns their number."""
        due = await self._store.read("EXISTS", EXPIRIES)
        return int(due and await self._run("expire"))

    async def ended(self, name: str) -> tuple[bytes, AppSession] | None:
        """A session that awaits deletion, with its stored entry, and otherwise None."""
        if not (found := await self._read_ended(name)):
            return None
        entry, proof = found
        return entry, AppSession(_uri_in(entry), _proof(proof, entry))

    def forget(self, name: str, entry: bytes) -> Reply:
        """The reply is true unless the name has gone to another session."""
        return self._forget(name, entry)

    async def remove(self, session: Translation) -> None:
        """Forgets a session that the PCF has deleted, so that the notifier does not delete it."""
        await self._forget(*_stored_as(session))

    def _run(self, *arguments: bytes | str | int, write: bool = True) -> Reply:
        return self._store.run(_SCRIPT, self._keys, arguments, write=write)


def _stored_as(session: Translation) -> tuple[bytes, bytes]:
    """A session's name and its entry."""
    return name_for(session.uri.encode()), _entry(session.secret, session.uri)


def _uri_in(entry: bytes) -> str:
    return entry.partition(b" ")[2].decode()


def _entry(secret: str, uri: str) -> bytes:
    return name_for(secret.encode()) + b" " + uri.encode()


def _proof(stored: object, entry: bytes) -> Proof | None:
    """The stored proof, unless an older release has since given the URI to another session."""
    if not isinstance(stored, bytes):
        return None
    proof = _decode(stored)
    return proof if entry.startswith(_entry(proof.callback.rpartition("/")[2], "")) else None
