"""Getting a command to the primary that holds its key, or else failing it with the reason."""

import asyncio
import contextlib
import functools
from collections.abc import Coroutine, Iterator
from time import monotonic
from typing import Any, NoReturn

from nf.base.clock import time
from nf.base.tasks import overlook_failure, spawn
from nf.store import metrics
from nf.store.errors import (
    FormatError,
    NotPrimaryError,
    OutageError,
    ReplyError,
    StoreError,
    classified,
)
from nf.store.failover.held import HeldWrites
from nf.store.failover.outages import Outages
from nf.store.failover.standby import Standby
from nf.store.servers.dial import Dialer
from nf.store.servers.pipeline import Pipeline, Reply, key_of
from nf.store.servers.redirection import RETRYABLE, send_until_run
from nf.store.servers.replication import TOUCH, ReplicatedPipeline
from nf.store.servers.topology import Topology
from nf.store.servers.url import Address, parse_url
from nf.store.settings import RedisSettings
from nf.store.steps import Argument, Command
from nf.store.usability import FORMAT_KEY, FORMAT_VERSION, Usability

# A node has a pipeline for each of these purposes. WAIT blocks its connection, so it must not hold
# up reads. An error on a retry pipeline goes back to the retry in progress, and starts no other.
READ, _WRITE, _RETRY, _RETRY_WRITE = range(4)


class Router:
    """The part of `nf.store.client.Store` that keeps the pipelines, and chooses among them.

    A command goes straight to a pipeline while its primary is known and may be used. It fails at
    once if that primary is known to be away. Any other command gets a task, which opens the store,
    follows redirections and gives up after `redis.timeout`.
    """

    def __init__(self, url: str, settings: RedisSettings, *, record_format: bool = True) -> None:
        """With `record_format`, `open` writes the format version to a store that has none."""
        parsed = parse_url(url)
        self.db = parsed.db
        self.dialer = Dialer(parsed, settings)
        self.topology = Topology(parsed, self.dialer, self.ask, self._update_routing)
        self.restored_at = 0.0
        """When a restore was last seen to be running, on the steady clock."""
        self.disruptions = 0
        """Counts the events after which the store may have lost its last writes."""
        self._usability = Usability(
            lambda key: self._send_until_run(("GET", key), READ, None), self._update_routing
        )
        self.outages = Outages(self._probe, self._update_routing)
        self.held = HeldWrites(self.outages, settings.hold)
        self.standby = Standby(
            self.topology, self.dialer, self.outages, self._read_command, settings.max_staleness
        )
        self._shunned: tuple[set[Address | None], ...] = (set(), set())
        """The primaries that get no reads, and those that get no writes."""
        self._settings = settings
        self._record_format = record_format
        self._write_purpose = _WRITE if settings.wait_replicas else READ
        self._pipelines: tuple[dict[Address, Pipeline], ...] = ({}, {}, {}, {})
        self._tasks: set[asyncio.Task[Any]] = set()
        self._opening: asyncio.Task[None] | None = None
        self._open = False
        self._heeds_restore = True
        self._was_restoring = False
        self._exempt: list[asyncio.Task[Any] | None] = []
        self._primaries: list[Address] = []
        self._serving = False
        """True while the store is open, in a format we read, not being restored, and its primary
        may be used."""
        self._direct: tuple[Pipeline, ...] = ()
        """While serving from a sole primary, its pipelines by purpose. They need no routing."""

    async def ride_out_failovers(self) -> NoReturn:
        """The job of a process that keeps running, without which it holds no write."""
        self.outages.watch()
        self.held.is_open = True
        await self.standby.watch()

    def is_failing_over(self) -> bool:
        """Whether a primary is away that has a replica to take its place."""
        return any(map(self.standby.stands_in_for, self.outages.current))

    def ask(self, address: Address, *command: Argument) -> Reply:
        """Sends a command to the given server, with no routing and no retry."""
        return self._pipeline(_RETRY, address).send(command)

    def note_disruption(self) -> None:
        self.disruptions += 1

    def disregard_restore(self) -> None:
        """Lets every command through from now on, even during a restore. The restore needs this."""
        self._heeds_restore = False
        self._update_routing()

    @contextlib.contextmanager
    def despite_restore(self) -> Iterator[None]:
        """Lets through, even during a restore, the commands that this task sends within the block.

        The commands of every other task are still refused, also those of tasks that it starts.
        So is each later trip of a procedure of `nf.store.steps`, which runs in no task.
        """
        self._exempt.append(task := asyncio.current_task())
        try:
            yield
        finally:
            self._exempt.remove(task)

    async def open(self) -> None:
        """Finds the nodes and checks the format. The first command does this by itself."""
        if not self._open:
            if not self._opening or self._opening.done():
                self._opening = self._spawn(self._prepare())
            await asyncio.shield(self._opening)
        if problem := self._usability.format_problem:
            raise FormatError(problem)

    async def close(self) -> None:
        # Nobody awaits some writes, and the last of them are only now being queued.
        await asyncio.sleep(0)
        give_up = monotonic() + 0.5
        while monotonic() < give_up and any(pipeline.busy for pipeline in self._all_pipelines()):
            await asyncio.sleep(0.001)
        for task in self._tasks:
            task.cancel()
        for part in (self._usability, self.held, self.outages, self.standby):
            part.close()
        await asyncio.gather(*self._tasks, self.topology.sentinels.close(), return_exceptions=True)
        for pipeline in self._all_pipelines():
            pipeline.close("the store is closed", StoreError)

    def _all_pipelines(self) -> list[Pipeline]:
        return [pipeline for pipelines in self._pipelines for pipeline in pipelines.values()]

    def _send(self, purpose: int, key: bytes, command: Command) -> Reply:
        if self._direct:
            return self._direct[purpose].send(command)
        if address := self._node_for(purpose, key):
            pipeline = self._pipelines[purpose].get(address) or self._pipeline(purpose, address)
            return pipeline.send(command)
        reply: Reply = asyncio.get_running_loop().create_future()
        if (node := self.topology.holder(key)) in self._shunned[purpose]:
            _fail(reply, self.outages.current[node].refusal(node))
        else:
            exempt = asyncio.current_task() in self._exempt
            self._spawn(self._retry(reply, command, purpose, None, exempt=exempt))
        return reply

    def _read_command(self, command: Command) -> Reply:
        return self._send(READ, key_of(command), command)

    def _node_for(self, purpose: int, key: bytes) -> Address | None:
        """The primary to which a command can be sent just now."""
        node = self.topology.owner(key) if self._serving else None
        return None if node in self._shunned[purpose] else node

    def _pipeline(self, purpose: int, address: Address) -> Pipeline:
        if pipeline := self._pipelines[purpose].get(address):
            return pipeline

        def on_error(reply: Reply, command: Command, error: StoreError) -> None:
            if purpose in (_RETRY, _RETRY_WRITE):
                if isinstance(error, OutageError):
                    error.node = address
                reply.set_exception(error)
            elif isinstance(error, ReplyError) and error.code in RETRYABLE:
                self._spawn(self._retry(reply, command, purpose, error))
            else:
                _fail(reply, self._noted(error, address))

        if purpose in (_WRITE, _RETRY_WRITE) and (replicas := self._settings.wait_replicas):
            spare_key = self.topology.spare_key
            pipeline = ReplicatedPipeline(address, self.dialer, on_error, replicas, spare_key)
        else:
            pipeline = Pipeline(address, self.dialer, on_error)
        pipeline.measured = purpose in (READ, _WRITE)
        pipeline.on_loss = self.note_disruption if purpose == READ else None
        self._pipelines[purpose][address] = pipeline
        return pipeline

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        return spawn(work, self._tasks)

    def _update_routing(self) -> None:
        """Decides anew whether commands can go straight to a pipeline, and to which."""
        topology, usability = self.topology, self._usability
        self._follow_outages()
        if replaced := [node for node in self._primaries if node not in topology.primaries]:
            self.note_disruption()
            # A cluster's node knows when it is replaced. Any other may still acknowledge a write.
            for node in () if topology.slots else replaced:
                self._disconnect(node, "another server has become the primary")
        self._primaries = topology.primaries
        if restoring := usability.restoring and self._heeds_restore:
            self.note_disruption()
        if restoring or self._was_restoring:
            self._was_restoring, self.restored_at = restoring, time()
        unusable = restoring or usability.format_problem or topology.why_unusable
        self._serving = self._open and not unusable
        self.standby.is_allowed = not (restoring or usability.format_problem)
        self._direct = ()
        if self._serving and not topology.slots and not any(self._shunned):
            self._direct = tuple(
                self._pipeline(purpose, *self._primaries) for purpose in (READ, _WRITE)
            )

    def _follow_outages(self) -> None:
        self.outages.follow(self.topology.holders)
        # Nothing stands in for a single server, so each command may as well try it.
        away = self.outages.current if self.topology.kind != "single" else {}
        self._shunned = {node for node, each in away.items() if each.stops_reads}, set(away)
        self.held.start_soon()

    def _noted(self, error: StoreError, node: Address | None) -> StoreError:
        if self.dialer.embedded and "NOREPLICAS" in str(error):
            # That is how the embedded server is kept from taking writes.
            return StoreError("the store's disk takes no writes")
        if isinstance(error := classified(error), OutageError):
            error.node = node
            self.outages.note(error)
        return error

    async def _probe(self, node: Address, write: bool) -> None:
        key = self.topology.spare_key(node)
        command = TOUCH.spelled_out([key], ()) if write else ("EXISTS", key)
        try:
            await self._send_until_run(command, self._write_purpose if write else READ, None)
        except ReplyError as error:
            raise classified(error) from None

    def _disconnect(self, node: Address, reason: str) -> None:
        for pipelines in self._pipelines:
            if node in pipelines:
                pipelines[node].close(reason, NotPrimaryError)

    async def _prepare(self) -> None:
        await self.topology.discover()
        if self.topology.slots:
            # The shards that are there serve without the one that holds the format.
            with contextlib.suppress(StoreError, TimeoutError):
                async with asyncio.timeout(min(self._settings.timeout / 3, 0.5)):
                    await asyncio.gather(self.topology.check_isolation(), self._usability.read())
        else:
            await self._usability.read()
        if self._record_format and self._usability.unversioned:
            # A full store must still answer reads; a later start records the version.
            with contextlib.suppress(ReplyError):
                await self._send_until_run(("SET", FORMAT_KEY, FORMAT_VERSION, "NX"), READ, None)
        self._open = True
        self._update_routing()
        self._spawn(self.topology.follow(self.is_failing_over))
        self._spawn(self.topology.watch_isolation())
        self._spawn(self._usability.follow())

    async def _retry(
        self,
        reply: Reply,
        command: Command,
        purpose: int,
        error: ReplyError | None,
        *,
        exempt: bool = False,
    ) -> None:
        """Sends a command that Redis refused or that could not go out, and completes `reply`."""
        failure: StoreError
        try:
            async with asyncio.timeout(self._settings.timeout):
                await self.open()
                if self._heeds_restore and not exempt:
                    await self._usability.check_not_restoring()
                result = await self._send_until_run(command, purpose, error)
        except TimeoutError:
            failure = OutageError("Redis did not accept the command in time")
        except FormatError as refusal:
            failure = StoreError(str(refusal))
        except StoreError as refusal:
            failure = refusal
        except asyncio.CancelledError:
            _fail(reply, StoreError("the store is closed"))
            raise
        else:
            if not reply.done():
                reply.set_result(result)
            return
        named = failure.node if isinstance(failure, OutageError) else None
        _fail(reply, self._noted(failure, named or self.topology.holder(key_of(command))))

    def _send_until_run(
        self, command: Command, purpose: int, error: ReplyError | None
    ) -> Coroutine[Any, Any, Any]:
        pipeline = functools.partial(self._pipeline, _RETRY_WRITE if purpose == _WRITE else _RETRY)
        return send_until_run(self.topology, pipeline, self._disconnect, command, error)


def _fail(reply: Reply, error: StoreError) -> None:
    metrics.ERRORS.labels(error.kind).inc()
    if not reply.done():
        reply.set_exception(error)
        # Of several replies awaited in turn, only the first to fail is ever looked at.
        overlook_failure(reply)
