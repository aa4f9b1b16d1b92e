"""The application sessions that we have at PCFs, each of which we must delete in the end.

A session is recorded here no later than its route names it, so none is forgotten. When it ends or
expires, it goes into the outbox (`nf.notifier.outbox`), and the notifier deletes it at the PCF.
While the store is away, the writes that requests make are held, in order for each session.
"""

import asyncio
import functools
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, TypeVar

import msgspec

from nf.base.tasks import overlook_failure
from nf.notifier.outbox import OUTBOX_LUA, Outbox
from nf.rx.model import AppSession, Proof, Translation
from nf.rx.store.keys import APP_SESSIONS, EXPIRIES, PROOFS, TAG, UNCHECKED, name_for
from nf.rx.store.routes import OWED_SECONDS, PROPOSAL_SECONDS
from nf.store.client import Store
from nf.store.commands import Script, lua
from nf.store.errors import OutageError
from nf.store.failover.standby import missed
from nf.store.patterns.batched import COLUMNS_LUA, BatchedScript
from nf.store.patterns.hashes import delete_if, pages
from nf.store.servers.pipeline import Reply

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

    def is_away(self) -> bool:
        return self._store.is_away(APP_SESSIONS)

    async def add(self, uri: str, proof: Proof, seconds: float) -> None:
        """Records a session, which ends in so many seconds. Its owner is the callback's secret.

        `end_unwanted` asks about it later, since a held write may renew it and yet miss its route.
        """
        row = _row(uri, proof, seconds, PROPOSAL_SECONDS)
        try:
            self._check_turn(row[0])
            await self._add(*row)
        except OutageError as outage:
            self._hold(self._add_late, row, outage)

    async def add_with(
        self, write: Callable[[], Awaitable[T]], uri: str, proof: Proof, life: float, check: float
    ) -> T:
        """Records a session and then makes another write, with one wait for the replicas.

        `end_unwanted` asks about the session after `check` seconds.
        """
        row, store = _row(uri, proof, life, check), self._store
        try:
            self._check_turn(row[0])
            await self._add_unconfirmed(*row)
        except OutageError as outage:
            self._hold(self._add_late, row, outage)
            return await write()
        if not store.waits_for_replicas:
            return await write()
        confirmation = asyncio.ensure_future(self.outbox.confirm())
        confirmation.add_done_callback(overlook_failure)
        outcome = await write()
        try:
            await confirmation
        except OutageError as outage:
            self._hold(self._add_late, row, outage)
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
        self._check_turn(name)
        if found := await self._read_live(name, entry):
            return AppSession(session.uri, _proof(found, entry))
        if self._may_lack_some():
            raise missed(OutageError("the store has only just returned"))
        return None

    async def renew(self, session: Translation, seconds: float) -> bool:
        """Lets a session expire in so many seconds. Gives False if it is surely not `live`."""
        row = *_stored_as(session), int(seconds * 1000)
        is_live = await self._write_or_hold(self._renew, *row)
        return is_live or self._may_lack_some()

    async def prove(self, session: Translation, proof: Proof) -> None:
        await self._run("prove", *_stored_as(session), _encode(proof))

    async def forget_stale_proofs(self) -> None:
        """Removes the proofs that an older release has left behind when it deleted a session."""
        async for page in pages(self._store, PROOFS):
            entries = await self._store.read("HMGET", APP_SESSIONS, *page)
            stale = (name for name, entry in zip(page, entries, strict=True) if not entry)
            await asyncio.gather(*(self._run("unprove", name) for name in stale))

    async def end(self, session: Translation) -> None:
        await self._write_or_hold(self._end, *_stored_as(session))

    async def with_proof(self, chosen: Callable[[Proof], bool]) -> dict[bytes, bytes]:
        """The stored proofs that are chosen, by name. This reads all, so no request may use it."""
        found: dict[bytes, bytes] = {}
        async for page in pages(self._store, PROOFS):
            found |= {name: stored for name, stored in page.items() if chosen(_decode(stored))}
        return found

    async def end_proven(self, name: bytes, proof: bytes) -> bool:
        """Ends the session with this stored proof. Gives True until its PCF has deleted it."""
        if not (entry := await self._store.read("HGET", APP_SESSIONS, name)):
            await self._run("unprove", name)
        elif _proof(proof, entry):
            await self._finish(name, entry)
            return True
        else:
            await delete_if(self._store, PROOFS, name, proof)
        return False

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
        await self._write_or_hold(self._forget, *_stored_as(session))

    def _add_late(self, name: bytes, entry: bytes, proof: bytes, life: int, check: int) -> Reply:
        return self._run("add_late", name, entry, proof, life, check)

    async def _end(self, name: bytes, entry: bytes) -> None:
        if not await self._finish(name, entry):
            if self._store.is_unsettled(APP_SESSIONS) and not await self._read_ended(name):
                raise missed(OutageError("another process may be about to record the session"))
            # This may be the retry of an end that no replica confirmed.
            await self.outbox.confirm()

    async def _write_or_hold(self, write: Callable[..., Awaitable[object]], *row: Any) -> bool:
        """Gives the result of a write to the session that `row` names, or True if it is held."""
        try:
            self._check_turn(row[0])
            return bool(await write(*row))
        except OutageError as outage:
            self._hold(write, row, outage)
            return True

    def _may_lack_some(self) -> bool:
        """Whether another process may still hold a session's record. A wrong "no" cuts a call."""
        store = self._store
        is_recent = store.topology.kind != "single" and store.outages.lately_ended
        return is_recent or store.is_unsettled(APP_SESSIONS)

    def _check_turn(self, name: bytes) -> None:
        if self._store.held.holds(name):
            raise OutageError("an earlier write waits for the store")

    def _hold(
        self, write: Callable[..., Awaitable[object]], row: Sequence[Any], outage: OutageError
    ) -> None:
        attempt = functools.partial(write, *row)
        self._store.held.add(attempt, outage, line=row[0], seconds=OWED_SECONDS)

    def _run(self, *arguments: bytes | str | int, write: bool = True) -> Reply:
        return self._store.run(_SCRIPT, self._keys, arguments, write=write)


def _row(uri: str, proof: Proof, life: float, check: float) -> tuple[bytes, bytes, bytes, int, int]:
    entry = _entry(proof.callback.rpartition("/")[2], uri)
    return name_for(uri.encode()), entry, _encode(proof), int(life * 1000), int(check * 1000)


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
