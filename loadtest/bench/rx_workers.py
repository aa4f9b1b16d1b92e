"""Proxying Rx with four workers against one, to a PCF that takes only one connection.

The P-CSCF has four connections, and with four workers each worker has one of them. So three
requests in four arrive at a worker that has no connection to the PCF.
"""

import contextlib
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from loadtest.bench import population, rx_calls
from loadtest.bench.figure import Figure, Options
from loadtest.bench.rig import LOAD_CORE, Embedded, embedded, interleaved, on_core
from loadtest.bench.rx_calls import Calls, End, dial, diameter_pcf
from loadtest.processes import NfProcess

_CONNECTIONS = 4
_SIDES = {"one worker": 1, "four workers": 4}
_MOST_DIALS = 200


def run(options: Options) -> list[Figure]:
    with on_core(LOAD_CORE), contextlib.ExitStack() as stack:
        sides = {
            side: stack.enter_context(_proxying(workers, options.bindings))
            for side, workers in _SIDES.items()
        }

        def measure(side: str) -> float:
            for ours, _ in sides.values():
                ours.rest()
            return sides[side][1].rate(options.seconds)

        rates = interleaved(options.rounds, {side: partial(measure, side) for side in sides})
    name = "Rx to a PCF with one connection"
    ratio = rates.ratio("four workers", "one worker")
    return [
        *(Figure(f"{name}, {side}", rates.median(side), "requests/s") for side in sides),
        Figure(f"{name}, four workers against one", ratio, "x", 0.8),
    ]


@contextlib.contextmanager
def _proxying(workers: int, bindings: int) -> Iterator[tuple[Embedded, Calls]]:
    """A replica with so many workers, and the load for it."""
    with diameter_pcf() as pcf, embedded(rx_calls.SERVES_DIAMETER | pcf.settings, workers) as ours:
        calls = Calls(_spread(ours.server), pcf, rx_calls.proxied_calls(bindings))
        # A replica sweeps its bindings when it starts, and should find none then.
        time.sleep(0.5)
        population.fill(ours.url, bindings, rx_calls.proxied_binding)
        yield ours, calls


def _spread(server: NfProcess) -> list[End]:
    """The P-CSCF's connections, as many to each worker. The kernel chooses, so this tries on."""
    ends: dict[int, list[End]] = {worker: [] for worker in server.workers}
    for _ in range(_MOST_DIALS):
        before = {worker: _sockets(worker) for worker in ends}
        end = dial(server.diameter_port)
        takers = [worker for worker in ends if _sockets(worker) - before[worker]]
        if len(takers) == 1 and len(ends[takers[0]]) < _CONNECTIONS // len(ends):
            ends[takers[0]].append(end)
        else:
            end.hang_up()
        if len(found := [end for own in ends.values() for end in own]) == _CONNECTIONS:
            return found
    raise RuntimeError("the connections did not reach every worker")


def _sockets(pid: int) -> set[str]:
    found = set()
    for descriptor in Path(f"/proc/{pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            found.add(str(descriptor.readlink()))
    return found
