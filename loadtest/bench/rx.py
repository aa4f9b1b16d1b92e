"""Proxying Rx, against freeDiameter relaying the same requests without looking at them."""

import contextlib
import json
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

import msgspec

from loadtest.bench import population, rx_calls
from loadtest.bench.figure import Figure, Options
from loadtest.bench.rig import (
    LOAD_CORE,
    SERVER_CORE,
    embedded,
    interleaved,
    on_core,
    resident_megabytes,
)
from loadtest.bench.rx_calls import Calls, dial, diameter_pcf
from loadtest.bench.speed import cost
from loadtest.rx import messages, real
from loadtest.stores import free_port


def run(options: Options) -> list[Figure]:
    if not shutil.which("freeDiameterd") or real.why_not_isolated():
        print("freeDiameter or a namespace for it is lacking: no comparison", file=sys.stderr)
        return _measure(options, compare=False)
    done = real.run_isolated([sys.executable, "-m", __name__, json.dumps(options.quick)])
    if done.returncode:
        raise RuntimeError(done.stderr)
    return msgspec.json.decode(done.stdout, type=list[Figure])


def _measure(options: Options, *, compare: bool) -> list[Figure]:
    with on_core(LOAD_CORE), contextlib.ExitStack() as stack:
        call = rx_calls.proxied_calls(options.bindings)
        pcf = stack.enter_context(diameter_pcf())
        ours = stack.enter_context(embedded(rx_calls.SERVES_DIAMETER | pcf.settings))
        population.fill(ours.url, options.bindings, rx_calls.proxied_binding)
        loads = {"nf": Calls([dial(ours.server.diameter_port)], pcf, call)}
        if compare:
            directory, port = Path(stack.enter_context(tempfile.TemporaryDirectory())), free_port()
            pcf = stack.enter_context(diameter_pcf())
            with on_core(SERVER_CORE):
                peers = {rx_calls.PCF: pcf.port}
                stack.enter_context(real.free_diameter(directory, port, peers, messages.PCSCF))
            loads["freeDiameter"] = Calls([dial(port, real.DRA_ADDRESS)], pcf, call)

        def measure(side: str) -> float:
            ours.rest()
            return loads[side].rate(options.seconds)

        rates = interleaved(options.rounds, {side: partial(measure, side) for side in loads})
        figures = [Figure(f"Rx, {side}", rates.median(side), "requests/s") for side in loads]
        if compare:
            ratio = rates.ratio("nf", "freeDiameter")
            figures.append(Figure("Rx against freeDiameter", ratio, "x", 1.1))
        figures += cost("Rx", ours, options, partial(measure, "nf"))
        return [*figures, Figure("Rx, worker memory", resident_megabytes(ours.worker), "MB")]


if __name__ == "__main__":
    measured = _measure(Options(json.loads(sys.argv[1])), compare=True)
    sys.stdout.buffer.write(msgspec.json.encode(measured))
