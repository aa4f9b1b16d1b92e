"""The store as services see it: commands and scripts, routed by key and batched per loop tick."""

import asyncio
import contextlib
import logging
from collections.abc import Coroutine, Sequence
from typing import Any

from redis.crc import key_slot

from nf.store import metrics
from nf.store.errors import FormatError, ReplyError, StoreError, StoreFullError
from nf.store.script import Script
from nf.store.servers.dial import Dialer
from nf.store.servers.pipeline import Argument, Command, Pipeline, Reply, key_of
from nf.store.servers.topology import Topology
from nf.store.servers.url import Address, parse_url
from nf.store.settings import RedisSettings
from nf.store.version import FORMAT_KEY, FORMAT_VERSION, check_format

log = logging.getLogger(__name__)

_FOLLOW_INTERVAL = 1.0
# Errors with which Redis says that it did not run the command, and that it may elsewhere or soon.
_RETRYABLE = {"MOVED", "ASK", "TRYAGAIN", "NOSCRIPT", "READONLY"}

# A node has up to four pipelines. WAIT blocks its connection, so it must not hold up reads. Errors
# on the retry lanes go back to the retry in progress rather than starting another.
_READ, _WRITE, _RETRY, _RETRY_WRITE = range(4)


class Store:
    """Replies are raw RESP2: bytes, integers, lists and None. Every failure is a StoreError.

    `read`, `write` and `run` queue their command at once and return a future, so several can be
    started and then awaited for one round trip. Only `write` and a writing `run` wait for replicas.
    """

    def __init__(self, url: str, settings: RedisSettings) -> None:
        parsed = parse_url(url)
        self.dialer = Dialer(parsed, settings)
        self.topology = Topology(parsed, self.dialer, self.ask)
        self._settings = settings
        self._write_lane = _WRITE if settings.wait_replicas else _READ
        self._pipelines: tuple[dict[Address, Pipeline], ...] = ({}, {}, {}, {})
        self._scripts: dict[Argument, Script] = {}
        self._tasks: set[asyncio.Task[Any]] = set()
        self._opening: asyncio.Task[None] | None = None
        self._open = False
        self._sole: tuple[Pipeline, ...] = ()
        """The pipelines of a single server, which need no routing."""

    def read(self, command: str, key: bytes, *args: Argument) -> Reply:
        return self._send(_READ, key, (command, key, *args))

    def write(self, command: str, key: bytes, *args: Argument) -> Reply:
        return self._send(self._write_lane, key, (command, key, *args))

    def run(
        self,
        script: Script,
        keys: Sequence[bytes],
        args: Sequence[Argument] = (),
        *,
        write: bool = True,
        shared: bool = False,
    ) -> Reply:
        self._scripts[script.sha] = script
        command = ("EVALSHA", script.sha, len(keys), *keys, *args)
        send = self._share if shared else self._send
        return send(self._write_lane if write else _READ, keys[0], command)

    def share(self, command: str, key: bytes, *args: Argument, write: bool = False) -> Reply:
        """For an idempotent command that many requests need: sent once per batch."""
        return self._share(self._write_lane if write else _READ, key, (command, key, *args))

    async def confirm(self, key: bytes) -> None:
        """For an answer that rests on what was read: waits until the replicas hold that too."""
        if self._settings.wait_replicas:
            await self.share("EXISTS", key, write=True)

    def ask(self, address: Address, *command: Argument) -> Reply:
        """A command for one node, whatever it holds."""
        return self._pipeline(_RETRY, address).send(command)

    async def ask_primaries(self, *command: Argument) -> dict[Address, Any]:
        await self.open()
        nodes = self.topology.primaries
        replies = await asyncio.gather(*(self.ask(node, *command) for node in nodes))
        return dict(zip(nodes, replies, strict=True))

    async def open(self) -> None:
        """Finds the nodes and checks the format. The first command does this by itself."""
        if self._open:
            return
        if not self._opening or self._opening.done():
            self._opening = self._spawn(self._prepare())
        await asyncio.shield(self._opening)

    async def close(self) -> None:
        # Nobody awaits some writes, and the last of them are only now being queued.
        await asyncio.sleep(0)
        if last := [
            r
            for pipelines in self._pipelines
            for pipeline in pipelines.values()
            for r in pipeline.last_reply
        ]:
            await asyncio.wait(last, timeout=0.5)
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        for pipelines in self._pipelines:
            for pipeline in pipelines.values():
                pipeline.close("the store is closed")

    def _send(self, lane: int, key: bytes, command: Command) -> Reply:
        if self._sole:
            return self._sole[lane].send(command)
        if self._open and (address := self._owner(key)):
            return (self._pipelines[lane].get(address) or self._pipeline(lane, address)).send(
                command
            )
        reply: Reply = asyncio.get_running_loop().create_future()
        self._spawn(self._retry(reply, command, lane, None))
        return reply

    def _share(self, lane: int, key: bytes, command: Command) -> Reply:
        if self._sole:
            return self._sole[lane].share(command)
        if not self._open or not (address := self._owner(key)):
            return self._send(lane, key, command)
        return self._pipeline(lane, address).share(command)

    def _owner(self, key: bytes) -> Address | None:
        topology = self.topology
        return topology.slots[key_slot(key)] if topology.slots else topology.primaries[0]

    def _pipeline(self, lane: int, address: Address) -> Pipeline:
        if pipeline := self._pipelines[lane].get(address):
            return pipeline

        def on_error(reply: Reply, command: Command, error: StoreError) -> None:
            if lane in (_RETRY, _RETRY_WRITE):
                reply.set_exception(error)
            elif isinstance(error, ReplyError) and error.code in _RETRYABLE:
                self._spawn(self._retry(reply, command, lane, error))
            else:
                _fail(reply, error)

        replicas = self._settings.wait_replicas if lane in (_WRITE, _RETRY_WRITE) else 0
        pipeline = Pipeline(address, self.dialer, self._settings.timeout, replicas, on_error)
        self._pipelines[lane][address] = pipeline
        return pipeline

    def _spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(lambda _: task.cancelled() or task.exception())
        return task

    async def _prepare(self) -> None:
        await self.topology.discover()
        stored = await self._pursue(("GET", FORMAT_KEY), _READ, None)
        if stored is None:
            # A full store must still answer reads; the next start records the version.
            with contextlib.suppress(ReplyError):
                await self._pursue(("SET", FORMAT_KEY, FORMAT_VERSION, "NX"), _READ, None)
        else:
            check_format(stored)
        self._open = True
        if self.topology.kind == "single":
            self._sole = tuple(
                self._pipeline(lane, *self.topology.primaries) for lane in (_READ, _WRITE)
            )
        else:
            self._spawn(self._follow())

    async def _follow(self) -> None:
        while True:
            await asyncio.sleep(_FOLLOW_INTERVAL)
            try:
                await self.topology.discover()
            except StoreError as error:
                log.debug("the store's topology is unknown", extra={"reason": str(error)})

    async def _retry(
        self, reply: Reply, command: Command, lane: int, error: ReplyError | None
    ) -> None:
        try:
            async with asyncio.timeout(self._settings.timeout):
                await self.open()
                result = await self._pursue(command, lane, error)
        except TimeoutError:
            _fail(reply, StoreError("Redis did not accept the command in time"))
        except FormatError as refusal:
            _fail(reply, StoreError(str(refusal)))
        except StoreError as failure:
            _fail(reply, failure)
        except asyncio.CancelledError:
            _fail(reply, StoreError("the store is closed"))
            raise
        else:
            if not reply.done():
                reply.set_result(result)

    async def _pursue(self, command: Command, lane: int, error: ReplyError | None) -> Any:
        """Follows redirections and reloads scripts until a node runs the command."""
        key = key_of(command)
        for attempt in range(50):
            address, code = self._owner(key), error.code if error else ""
            if code in ("MOVED", "ASK"):
                host, _, port = str(error).split()[2].rpartition(":")
                address = host or (address or self.topology.primaries[0])[0], int(port)
                if code == "MOVED" and self.topology.slots:
                    self.topology.slots[key_slot(key)] = address
            elif code == "NOSCRIPT":
                command = ("EVAL", self._scripts[command[1]].source, *command[2:])
            elif code == "READONLY" and self.topology.kind != "sentinel":
                # The name may lead to the new primary by now.
                for pipelines in self._pipelines:
                    if address in pipelines:
                        pipelines[address].close("Redis is a read-only replica")
                break
            elif code:
                await asyncio.sleep(0.005 * attempt)
                address = self._owner(key)
            if not address:
                raise StoreError("no cluster node serves this slot")
            pipeline = self._pipeline(_RETRY_WRITE if lane == _WRITE else _RETRY, address)
            if code == "ASK":
                pipeline.send(("ASKING",)).add_done_callback(_ignore)
            try:
                return await pipeline.send(command)
            except ReplyError as again:
                if again.code not in _RETRYABLE:
                    raise
                error = again
        raise StoreError(f"Redis keeps refusing the command: {error}")


def _ignore(reply: Reply) -> None:
    reply.exception()


def _fail(reply: Reply, error: StoreError) -> None:
    if isinstance(error, ReplyError) and "OOM command not allowed" in str(error):
        error = StoreFullError("the store is full")
    metrics.ERRORS.labels(error.kind).inc()
    if not reply.done():
        reply.set_exception(error)
        # Of several replies awaited in turn, only the first to fail is ever looked at.
        _ignore(reply)
