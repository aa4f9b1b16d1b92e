"""The audit record: who changed what, among operators and AFs.

It lives beside the data and is no part of a backup, so a restore leaves it as it is. AFs have a
stream of their own, so that a busy one cannot push out what operators did. So have the notifiers,
for the subscriptions that they drop.

An entry of the streams `nf:live:{audit}:*` has its JSON in the field `entry`. The field `subjects`
has digests of the UEs that its criteria led to. `{audit}:logged` is the last entry that was logged.
"""

import asyncio
import contextlib
import hashlib
import logging
import re
import socket
from collections.abc import AsyncIterator, Iterable
from dataclasses import dataclass
from typing import Any, Literal, NoReturn
from urllib.parse import urlsplit

import msgspec

from nf.base import clock
from nf.base.paging import Page, unknown_cursor
from nf.notifier.producer import Subscriber
from nf.sbi.message import Request
from nf.sbi.types import format_milliseconds
from nf.store.client import Store
from nf.store.commands import Script, lua
from nf.store.errors import NotReplicatedError, ReplyError, StoreError, StoreFullError
from nf.store.patterns.lease import LIVE_PREFIX

log = logging.getLogger(__name__)

KEPT = 10_000
"""How many entries each stream keeps."""

Interface = Literal["command", "admin-api", "console", "northbound", "notifier"]

_OF_OPERATORS, _OF_AFS, _OF_NOTIFIERS, _LOGGED = (
    LIVE_PREFIX + b"{audit}:" + name for name in (b"operators", b"afs", b"notifiers", b"logged")
)
_UNLOGGED = Script(lua(__file__, "unlogged"))
STREAMS = _OF_OPERATORS, _OF_AFS, _OF_NOTIFIERS
_STREAM_OF = {"northbound": _OF_AFS, "notifier": _OF_NOTIFIERS}
_CURSOR = re.compile(r"([0-9]{1,15})-([0-9]{1,15})-([012])")
_LONGEST = 1000

_encode = msgspec.json.Encoder().encode


class Entry(msgspec.Struct):
    time: str
    who: str
    door: str
    """The `Interface` through which the change was made."""
    action: str
    what: str
    ues: str
    """The UEs, bindings, criteria or callback concerned. The log leaves them out."""


@dataclass(frozen=True, slots=True)
class Audit:
    """Writes the changes of one person or program, made through one interface, to the record."""

    store: Store
    interface: Interface
    who: str

    @classmethod
    def of_af(cls, store: Store, request: Request) -> "Audit":
        return cls(store, "northbound", f"AF {request.params[0]} at {request.caller}")

    async def record(
        self, action: str, what: str, ues: str = "", subjects: Iterable[str] = ()
    ) -> None:
        """Records a change that has been made. If the store fails now, only the entry is lost.

        `subjects` names the UEs that `ues` has led to, each by its SUPI or else its GPSI. Their
        digests are kept beside the entry, so that an erasure can tell whom it is about.
        """
        entry = Entry("", self.who, self.interface, action, what[:_LONGEST], ues[:_LONGEST])
        # A command's standard error is nobody's log, so `log_commands` logs its entries.
        if self.interface != "command":
            _log(entry)
        stream, encoded = _STREAM_OF.get(self.interface, _OF_OPERATORS), _encode(entry)
        digests = b" ".join(sorted({subject_digest(name) for name in subjects if name}))
        fields = ("entry", encoded, "subjects", digests) if digests else ("entry", encoded)
        try:
            await self.store.write_even_if_full("XADD", stream, "MAXLEN", KEPT, "*", *fields)
        except StoreError as error:
            log.warning("the audit record lacks this change, since the store failed: %s", error)

    @contextlib.asynccontextmanager
    async def recording(self, action: str, what: str, ues: str = "") -> AsyncIterator[None]:
        """Records the change that the block makes. A block that finds nothing to do must raise.

        If the store fails in the block, the change may still have been made, and the entry says so.
        A write that a full store refuses has changed nothing, so it is not recorded.
        """
        try:
            yield
        except StoreFullError:
            raise
        except StoreError:
            await self.record(action, f"perhaps {what}; the store did not confirm it", ues)
            raise
        await self.record(action, what, ues)

    @contextlib.asynccontextmanager
    async def if_unconfirmed(self, action: str) -> AsyncIterator[None]:
        """Records a possible change if no replica of Redis confirms the block's write.

        The change would otherwise go unrecorded: the AF's retry finds it made, and records nothing.
        """
        try:
            yield
        except NotReplicatedError:
            await self.record(action, "perhaps made a change; no replica of Redis confirmed it")
            raise


def named_callback(uri: str) -> str:
    """A callback for an entry's `ues`, without the login and the query, which may be secret."""
    parts = urlsplit(uri)
    return f"callback {parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"


async def record_drop(store: Store, service: str, subscriber: Subscriber, why: str) -> None:
    """Records that this process's notifier has dropped a subscription."""
    audit = Audit(store, "notifier", f"notifier on {socket.gethostname()}")
    what = f"dropped {service} subscription {subscriber.id}, {why}"
    await audit.record("subscriptions.drop", what, named_callback(subscriber.uri))


async def read_drops(store: Store, limit: int, seconds: float) -> list[Entry]:
    """The entries of `record_drop` in the last `seconds`, newest first.

    A Redis that forbids the reading has none. `nf status` reports that lack by itself.
    """
    since = int((clock.to_wall(clock.time()) - seconds) * 1000)
    try:
        rows = await store.read("XREVRANGE", _OF_NOTIFIERS, "+", since, "COUNT", limit)
    except ReplyError:
        return []
    return list(map(_entry, rows))


def subject_digest(name: str) -> bytes:
    return hashlib.blake2b(name.encode(), digest_size=8).hexdigest().encode()


async def read_audit(store: Store, limit: int, cursor: str = "", since: float = 0) -> Page[Entry]:
    """One page of the record, newest first. `since` is a Unix time."""
    if not (parts := _CURSOR.fullmatch(cursor or f"{10**14}-0-0")):
        raise unknown_cursor()
    before, found = tuple(map(int, parts.groups())), []
    span = f"{before[0]}-{before[1]}", str(max(0, int(since * 1000)))
    for number, stream in enumerate(STREAMS):
        for row in await store.read("XREVRANGE", stream, *span, "COUNT", limit + 2):
            if (place := (*map(int, row[0].split(b"-")), number)) < before:
                found.append((place, _entry(row)))
    found.sort(key=lambda each: each[0], reverse=True)
    following = "-".join(map(str, found[limit - 1][0])) if len(found) > limit else None
    return Page([entry for _, entry in found[:limit]], following)


async def log_commands(store: Store) -> NoReturn:
    """Copies the audit entries of `nf` commands to the log. Only one replica logs each entry."""
    while True:
        await asyncio.sleep(1)
        for row in await store.run(_UNLOGGED, [_OF_OPERATORS, _LOGGED], write=False):
            if (entry := _entry(row)).door == "command":
                _log(entry, at=entry.time)


def _entry(row: list[Any]) -> Entry:
    entry = msgspec.json.decode(row[1][1], type=Entry)
    entry.time = format_milliseconds(int(row[0].partition(b"-")[0]))
    return entry


def _log(entry: Entry, **more: str) -> None:
    about = {"who": entry.who, "door": entry.door, "action": entry.action, "what": entry.what}
    log.info("audit", extra=about | more)
