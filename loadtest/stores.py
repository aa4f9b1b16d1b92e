"""Real Redis servers on loopback, in each topology, for the tests and the harnesses."""

import contextlib
import itertools
import os
import random
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from nf.store.servers.embedded import server_binary

SLOTS = 16384
# Without cluster-require-full-coverage, a node is "ok" before it has heard of every slot.
_WHOLE = re.compile(rb"cluster_state:ok.*cluster_slots_ok:%d" % SLOTS, re.DOTALL)

_handed_out: set[int] = set()


def free_port() -> int:
    """Below the range of outgoing connections, so that it stays free while its server restarts."""
    while True:
        port = random.SystemRandom().randrange(12000, 32000)
        with contextlib.suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
            if port not in _handed_out:
                _handed_out.add(port)
                return port


def wait_until(condition: Callable[[], object], what: str, seconds: float = 30) -> None:
    deadline = time.monotonic() + seconds
    while True:
        with contextlib.suppress(redis.RedisError):
            if condition():
                return
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.02)


class Machine(NamedTuple):
    host: str = "127.0.0.1"
    launcher: tuple[str, ...] = ()
    """A command that runs a program there in its own place, as `nsenter` does."""


_HERE = Machine()


class Server:
    """One server process. REDIS_SERVER names another binary than the embedded one."""

    def __init__(
        self, directory: Path, *config: str, sentinel: bool = False, machine: Machine = _HERE
    ) -> None:
        host, self._launcher = machine
        self.host, self.port = host, free_port()
        self.directory = directory / str(self.port)
        self.directory.mkdir()
        lines = [f"port {self.port}", f"bind {host}", "logfile server.log", *config]
        if host != "127.0.0.1":
            lines += [f"bind-source-addr {host}", "protected-mode no"]
        (self.directory / "server.conf").write_text("\n".join(lines) + "\n")
        self._mode = ["--sentinel"] if sentinel else []
        self.start()

    def start(self) -> None:
        """Also starts it again after `kill`, with the files it left."""
        binary = os.environ.get("REDIS_SERVER") or server_binary()
        command = [*self._launcher, str(binary), str(self.directory / "server.conf"), *self._mode]
        self.process = subprocess.Popen(command, cwd=self.directory, stdout=subprocess.DEVNULL)
        wait_until(self._listens, f"Redis on port {self.port}")

    @property
    def address(self) -> str:
        return f"{self.host}:{self.port}"

    def configure(self, line: str) -> None:
        """For its next start."""
        with (self.directory / "server.conf").open("a") as config:
            config.write(f"{line}\n")

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    @contextlib.contextmanager
    def stalled(self) -> Iterator[None]:
        """Its connections stay open, and it answers nothing."""
        self.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def call(self, *command: Any) -> Any:
        """The raw reply to one command, on a connection of its own."""
        connection = redis.Connection(  # type: ignore[no-untyped-call]
            host=self.host, port=self.port, protocol=2, retry=Retry(NoBackoff(), 0)
        )
        try:
            connection.send_command(*command)  # type: ignore[no-untyped-call]
            return connection.read_response()
        finally:
            connection.disconnect()  # type: ignore[no-untyped-call]

    @property
    def is_primary(self) -> bool:
        return self.process.poll() is None and self.call("ROLE")[0] == b"master"

    @property
    def is_synced_replica(self) -> bool:
        return b"master_link_status:up" in self.call("INFO", "replication")

    def _listens(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex((self.host, self.port)) == 0


class Deployment:
    """`single`, `sentinel` (three Sentinels) or `cluster` (three shards).

    `replicas` is per primary; `config` holds further lines for each data server. A primary is taken
    for dead after `patience` milliseconds. With `apart`, each server has a loopback address of its
    own, by which a firewall can tell them apart. `machines` take the servers in turn instead, and
    then the Sentinels.
    """

    def __init__(
        self,
        topology: str,
        *,
        replicas: int = 0,
        config: Sequence[str] = (),
        patience: int = 0,
        apart: bool = False,
        machines: Sequence[Machine] = (),
    ) -> None:
        self.topology = topology
        self._patience = patience
        loopback = (Machine(f"127.0.0.{n if apart else 1}") for n in itertools.count(10))
        self._machines = itertools.cycle(machines or loopback)
        self.directory = Path(tempfile.mkdtemp(prefix="nf-redis-"))
        self.servers: list[Server] = []
        self.sentinels: list[Server] = []
        # After a diskless sync, a replica calls itself synced up to a second before writes flow.
        self._config = ['save ""', "repl-diskless-sync no", *config]
        try:
            if topology == "cluster":
                self._start_cluster(replicas)
            else:
                self._start_group(replicas)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def url(self) -> str:
        hosts = ",".join(s.address for s in self.sentinels or self.servers)
        return {
            "single": f"redis://{self.servers[0].address}",
            "sentinel": f"redis+sentinel://{hosts}/nf",
            "cluster": f"redis+cluster://{hosts}",
        }[self.topology]

    @property
    def primaries(self) -> list[Server]:
        return [server for server in self.servers if server.is_primary]

    def keys(self) -> list[bytes]:
        return sorted(key for server in self.primaries for key in server.call("KEYS", "*"))

    def flush(self) -> None:
        for server in self.primaries:
            server.call("FLUSHALL")

    def close(self) -> None:
        for server in (*self.sentinels, *self.servers):
            server.kill()
        shutil.rmtree(self.directory, ignore_errors=True)

    def _add(self, *config: str) -> Server:
        machine = next(self._machines)
        self.servers.append(Server(self.directory, *self._config, *config, machine=machine))
        return self.servers[-1]

    def _start_group(self, replicas: int) -> None:
        primary = self._add()
        copies = [self._add(f"replicaof {primary.host} {primary.port}") for _ in range(replicas)]
        wait_until(lambda: all(copy.is_synced_replica for copy in copies), "replication")
        if self.topology != "sentinel":
            return
        patience = self._patience or (1000 if replicas else 30000)
        config = (
            f"sentinel monitor nf {primary.host} {primary.port} 2",
            f"sentinel down-after-milliseconds nf {patience}",
            f"sentinel failover-timeout nf {max(3000, self._patience)}",
        )
        for _ in range(3):
            self.sentinels.append(
                Server(self.directory, *config, sentinel=True, machine=next(self._machines))
            )
        if replicas:
            wait_until(
                lambda: all(
                    len(sentinel.call("SENTINEL", "SENTINELS", "nf")) == 2
                    and len(sentinel.call("SENTINEL", "REPLICAS", "nf")) == replicas
                    for sentinel in self.sentinels
                ),
                "the Sentinels to find each other",
            )

    def _start_cluster(self, replicas: int) -> None:
        timeout = f"cluster-node-timeout {self._patience or (1500 if replicas else 15000)}"
        buses = [free_port() for _ in range(3 * (1 + replicas))]
        nodes = [self._add("cluster-enabled yes", f"cluster-port {bus}", timeout) for bus in buses]
        for i, node in enumerate(nodes[:3]):
            node.call("CLUSTER", "SET-CONFIG-EPOCH", i + 1)
            node.call("CLUSTER", "ADDSLOTSRANGE", i * SLOTS // 3, (i + 1) * SLOTS // 3 - 1)
        for i, node in enumerate(nodes):
            for other, bus in zip(nodes[:i], buses, strict=False):
                node.call("CLUSTER", "MEET", other.host, other.port, bus)
        wait_until(
            lambda: all(_WHOLE.search(node.call("CLUSTER", "INFO")) for node in nodes), "all slots"
        )
        for i, node in enumerate(nodes[3:]):
            leader = nodes[i % 3].call("CLUSTER", "MYID")
            wait_until(lambda: node.call("CLUSTER", "REPLICATE", leader), "gossip")  # noqa: B023
        wait_until(
            lambda: (
                all(_WHOLE.search(node.call("CLUSTER", "INFO")) for node in nodes)
                and all(node.is_synced_replica for node in nodes[3:])
                and all(n.call("CLUSTER", "NODES").count(b"slave") == 3 * replicas for n in nodes)
            ),
            "the cluster to form",
        )
