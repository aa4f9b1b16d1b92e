"""Reading from a replica while its primary is away.

What a replica holds was true a moment ago, but what it lacks may exist. So only a hit may become an
answer, and a caller reads here only after the primary has failed it.
"""

import asyncio
import logging
from collections.abc import Callable, Sequence
from math import inf
from time import monotonic
from typing import Any, NamedTuple, NoReturn, TypeVar

from nf.base.tasks import spawn
from nf.store import metrics
from nf.store.commands import SOURCES, Script
from nf.store.errors import MissError, OutageError, ReplyError, StoreError
from nf.store.failover.freshness import Freshness, position_in
from nf.store.failover.outages import Outages
from nf.store.servers.dial import Dialer
from nf.store.servers.hello import parse_info
from nf.store.servers.pipeline import AnyRolePipeline, Reply, key_of
from nf.store.servers.topology import Topology
from nf.store.servers.url import Address, format_address
from nf.store.steps import Argument, Command, Steps, Trip, advance_after, all_replies

log = logging.getLogger(__name__)

T = TypeVar("T")

_WATCH_SECONDS = 0.5
_SURVEY_SECONDS = 0.25
_RETRY_SECONDS = 0.02


def hit(outage: OutageError, what: str, found: T | None) -> T:
    """Counts and returns what was found with the help of a replica. A miss raises MissError."""
    if not found:
        raise missed(outage)
    metrics.REPLICA_ANSWERS.labels(what).inc()
    return found


def missed(outage: OutageError) -> MissError:
    miss = MissError(str(outage))
    miss.node, miss.unsent = outage.node, True
    return miss


class _Copy(NamedTuple):
    """What is known of a replica. The best sorts last: the freshest, and then the nearest."""

    complete_until: float
    offset: int
    nearness: float


class Standby:
    """Has the reading methods of `Store`. A key whose primary is away is read from a replica.

    That is the most advanced replica that answers, unless it is older than `max_staleness`.
    """

    def __init__(
        self,
        topology: Topology,
        dialer: Dialer,
        outages: Outages,
        read_primary: Callable[[Command], Reply],
        max_staleness: float,
    ) -> None:
        self.is_allowed = True
        """False while the data must not be used, as during a restore."""
        self.silent: set[Address] = set()
        """The servers that could not be reached when they were last asked."""
        self._topology = topology
        self._dialer = dialer
        self._outages = outages
        self._read_primary = read_primary
        self._max_staleness = max_staleness
        self._freshness = Freshness(max_staleness)
        self._copies: dict[Address, _Copy] = {}
        self._pipelines: dict[Address, AnyRolePipeline] = {}
        self._surveys: dict[Address, tuple[float, asyncio.Task[Any]]] = {}
        self._tasks: set[asyncio.Task[Any]] = set()
        self._warned = False

    def read(self, command: str, key: bytes, *args: Argument) -> Reply:
        return self._send((command, key, *args))

    share = read

    def reads(self, *commands: Command) -> Trip:
        return Trip(self._enqueue, commands)

    def run(
        self, script: Script, keys: Sequence[bytes], args: Sequence[Argument] = (), *, write: bool
    ) -> Reply:
        return self._send(script.command(keys, args))

    def ask(self, node: Address, *command: Argument) -> Reply:
        """Sends a command to the given server, whatever its role."""
        if not (pipeline := self._pipelines.get(node)):
            pipeline = self._pipelines[node] = AnyRolePipeline(node, self._dialer)
        return pipeline.send(command)

    def stands_in_for(self, primary: Address | None) -> list[Address]:
        """The replicas that may be read in place of a primary, the best first."""
        oldest = monotonic() - self._max_staleness
        replicas = self._topology.replicas_of(primary) if self.is_allowed else ()
        copies = {node: copy for node in replicas if (copy := self._copies.get(node))}
        fresh = (node for node, copy in copies.items() if copy.complete_until > oldest)
        return sorted(fresh, key=copies.__getitem__, reverse=True)

    async def watch(self) -> NoReturn:
        """Keeps asking every server how far it has come."""
        asking: dict[Address, asyncio.Task[None]] = {}
        while True:
            servers = self._topology.servers
            for node in self._pipelines.keys() - servers:
                self._pipelines.pop(node).close("the server has left the store")
                self.silent.discard(node)
                for known in (self._copies, self._surveys, asking):
                    known.pop(node, None)
            for node in servers if len(servers) > 1 else ():
                if node not in asking or asking[node].done():
                    asking[node] = spawn(self._locate(node), self._tasks)
            await asyncio.sleep(_WATCH_SECONDS)

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()
        for pipeline in self._pipelines.values():
            pipeline.close("the store is closed", StoreError)

    def _send(self, command: Command) -> Reply:
        return spawn(self._run(command), self._tasks)

    def _enqueue(self, commands: Sequence[Command], steps: Steps[None]) -> None:
        advance_after(all_replies(list(map(self._send, commands))), steps)

    async def _run(self, command: Command) -> Any:
        primary = self._topology.holder(key_of(command))
        outage = self._outages.current.get(primary)
        if outage and outage.stops_reads and self._topology.kind == "single":
            # Nothing stands in for it, and the caller has waited for it once already.
            raise outage.refusal(primary)
        try:
            async with asyncio.timeout(2 * self._dialer.timeout):
                return await self._read_anywhere(command)
        except TimeoutError:
            raise OutageError("neither the primary nor a replica has answered in time") from None

    async def _read_anywhere(self, command: Command) -> Any:
        while True:
            try:
                return await self._read_primary(command)
            except OutageError:
                primary = self._topology.holder(key_of(command))
                if not (primary and self._copies):
                    raise
                if outage := self._outages.current.get(primary):
                    await self._survey(primary, outage.since)
                    if not (replicas := self.stands_in_for(primary)):
                        raise
                    for replica in replicas:
                        try:
                            return await self._read_replica(replica, command)
                        except StoreError as error:
                            self._warn_if_forbidden(replica, error)
            # A failover ends the connections to the replicas, and changes their roles.
            await asyncio.sleep(_RETRY_SECONDS)

    async def _read_replica(self, replica: Address, command: Command) -> Any:
        try:
            return await self.ask(replica, *command)
        except ReplyError as error:
            if error.code != "NOSCRIPT":
                raise
            return await self.ask(replica, "EVAL", SOURCES[command[1]], *command[2:])

    async def _survey(self, primary: Address, since: float) -> None:
        """Finds out, once in an outage, which replica has got the primary's last writes."""
        began, survey = self._surveys.get(primary, (-inf, None))
        if not survey or began < since:
            survey = spawn(self._locate_all(self._topology.replicas_of(primary)), self._tasks)
            self._surveys[primary] = monotonic(), survey
        if not survey.done():
            await asyncio.wait([survey])

    async def _locate_all(self, replicas: Sequence[Address]) -> None:
        asked = {spawn(self._locate(node), self._tasks): node for node in replicas}
        if asked:
            answered, silent = await asyncio.wait(asked, timeout=_SURVEY_SECONDS)
            for task in silent if answered else ():
                self._copies.pop(asked[task], None)

    async def _locate(self, node: Address) -> None:
        asked, is_primary = monotonic(), node in self._topology.primaries
        try:
            if self._topology.slots and node not in self._copies:
                await self.ask(node, "READONLY")  # This fails if the ACL forbids it.
            info = parse_info(await self.ask(node, "INFO", "replication"))
        except StoreError as error:
            self._note_failure(node, error)
            return
        self.silent.discard(node)
        if not (position := position_in(info)):
            return
        outage = self._outages.current.get(node)
        if is_primary and info.get("role") == "master" and not (outage and outage.stops_reads):
            self._freshness.note(asked, position)
        until = self._freshness.complete_until(position)
        self._copies[node] = _Copy(until, position.offset, asked - monotonic())

    def _note_failure(self, node: Address, error: StoreError) -> None:
        self._warn_if_forbidden(node, error)
        # A failover ends each connection once, which says nothing of the replica.
        if node in self.silent or not isinstance(error, OutageError):
            self._copies.pop(node, None)
        if isinstance(error, OutageError):
            self.silent.add(node)
            error.node = node
            self._outages.note(error)
        else:
            self.silent.discard(node)

    def _warn_if_forbidden(self, node: Address, error: StoreError) -> None:
        if isinstance(error, ReplyError) and error.code in ("NOPERM", "ERR") and not self._warned:
            self._warned = True
            log.warning(
                "no replica can be read during a failover: allow INFO, and in a cluster READONLY",
                extra={"node": format_address(node), "reason": str(error)},
            )
