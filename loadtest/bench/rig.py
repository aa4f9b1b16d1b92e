"""The machine for a benchmark: servers on one core, the load on another."""

import contextlib
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import redis

from loadtest.processes import NfProcess
from loadtest.stores import Server, wait_until
from nf.events.parts import PARTS
from nf.events.recorder import WRITE_SECONDS
from nf.store.servers.embedded import running_url

_CORES = sorted(os.sched_getaffinity(0))
SERVER_CORE, LOAD_CORE = _CORES[0], _CORES[-1]
REST_SECONDS = WRITE_SECONDS + 0.1
"""After this long without a request, `nf` has written all that it puts off."""


@contextlib.contextmanager
def on_core(core: int) -> Iterator[None]:
    """Pins this process, and for good the processes that it starts meanwhile."""
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {core})
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


class Embedded:
    """`nf serve` as it comes, with metrics on, and its store with persistence on."""

    def __init__(self, server: NfProcess, directory: Path) -> None:
        self.server = server
        self.url = server.url
        self.store_url = running_url(directory)
        self.worker, *others = server.workers
        (self.store,) = set(server.children) - {self.worker, *others}

    def info(self) -> Any:
        with redis.Redis.from_url(self.store_url) as client:
            return client.info()

    def rest(self) -> None:
        """Waits out a rewrite of the append-only file, which would run on the same core."""
        time.sleep(REST_SECONDS)
        wait_until(lambda: not self.info()["aof_rewrite_in_progress"], "the rewrite", 300)


@contextlib.contextmanager
def embedded(env: Mapping[str, str] | None = None, workers: int = 1) -> Iterator[Embedded]:
    with tempfile.TemporaryDirectory(prefix="nf-bench-") as directory:
        with on_core(SERVER_CORE):
            server = NfProcess("serve", "--data-dir", directory, "--workers", str(workers), env=env)
        with server:
            yield Embedded(server, Path(directory))


def cpu_seconds(pid: int) -> float:
    threads = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(thread.read_text().split()[0]) for thread in threads) / 1e9


def idle_seconds(core: int) -> float:
    """How long this core has had nothing to run."""
    rows = map(str.split, Path("/proc/stat").read_text().splitlines())
    idle, waiting_for_disk = next(row[4:6] for row in rows if row[0] == f"cpu{core}")
    return (int(idle) + int(waiting_for_disk)) / os.sysconf("SC_CLK_TCK")


def resident_megabytes(pid: int) -> float:
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6


def used_memory(server: Server) -> int:
    """The bytes that a server uses, apart from the history, which has a limit of its own."""
    used = int(server.call("INFO", "memory").split(b"used_memory:")[1].split()[0])
    return used - history_bytes(server.call)


def history_bytes(call: Callable[..., Any]) -> int:
    keys = [key for part in PARTS for key in part.keys]
    return sum(call("MEMORY", "USAGE", key, "SAMPLES", 0) or 0 for key in keys)


@dataclass(frozen=True, slots=True)
class Rounds:
    results: list[dict[str, float]]

    def median(self, side: str) -> float:
        return statistics.median(result[side] for result in self.results)

    def ratio(self, side: str, other: str) -> float:
        """Taken within each round, since a shared machine's speed drifts between them."""
        return statistics.median(result[side] / result[other] for result in self.results)


def interleaved(rounds: int, sides: Mapping[str, Callable[[], float]]) -> Rounds:
    return Rounds([{name: measure() for name, measure in sides.items()} for _ in range(rounds)])


def percentile(values: Iterable[float], share: float) -> float:
    ordered = sorted(values)
    return ordered[min(len(ordered) - 1, int(len(ordered) * share))]
