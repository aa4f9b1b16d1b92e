"""`python -m loadtest.faults`."""

import sys
from typing import get_args

import click
import msgspec
import uvloop

from loadtest.faults import partitions
from loadtest.faults.harness import PARTITIONS, Fault, Options, Report, run
from loadtest.faults.workload import Kind

_SHOWN_OF_A_KIND = 3
_NOT_ON = {
    "reshard": ("single", "sentinel"),
    **dict.fromkeys(("switchover", "cut-replicas", "cut-primary"), ("single",)),
}


@click.command(context_settings={"show_default": True})
@click.option("--topology", type=click.Choice(["single", "sentinel", "cluster"]), default="cluster")
@click.option(
    "--fault",
    "faults",
    type=click.Choice(get_args(Fault)),
    multiple=True,
    help="May be repeated. Without it, all that the topology allows.",
)
@click.option(
    "--wait-replicas/--no-wait-replicas",
    default=True,
    help="Acknowledge a write only once a replica has it. A single Redis has none.",
)
@click.option(
    "--lag",
    type=click.FloatRange(0, 5),
    default=0.5,
    help="Seconds for which a primary fails to reach a replica before it is killed.",
)
@click.option("--rounds", type=click.IntRange(1, 100), default=1, help="Times through the faults.")
@click.option("--seed", default=0, help="For the choice of requests, slots and shards.")
@click.option("--json", "as_json", is_flag=True, help="Print the report as JSON.")
def main(
    topology: str,
    faults: tuple[Fault, ...],
    wait_replicas: bool,
    lag: float,
    rounds: int,
    seed: int,
    as_json: bool,
) -> None:
    """Run mixed traffic through faults, on servers of its own. Exits 1 if anything is wrong."""
    for fault in faults:
        if topology in _NOT_ON.get(fault, ()):
            raise click.UsageError(f"{fault} is not possible with --topology {topology}")
    chosen = faults or [f for f in get_args(Fault) if topology not in _NOT_ON.get(f, ())]
    if not set(PARTITIONS).isdisjoint(chosen):
        if not (reason := partitions.why_impossible()):
            partitions.enter_namespace()
        elif faults:
            raise click.UsageError(reason)
        else:
            click.echo(f"Leaving out {', '.join(PARTITIONS)}, since {reason}", err=True)
            chosen = [fault for fault in chosen if fault not in PARTITIONS]
    options = Options(topology, chosen, wait_replicas and topology != "single", lag, rounds, seed)
    report = uvloop.run(run(options))
    click.echo(msgspec.json.encode(report) if as_json else "\n".join(_lines(report)))
    sys.exit(bool(report.findings))


def _lines(report: Report) -> list[str]:
    def row(name: str, *cells: object) -> str:
        return f"{name:<20}" + "".join(f"{cell:>14}" for cell in cells)

    found = {kind: [f.detail for f in report.findings if f.kind == kind] for kind in get_args(Kind)}
    return [
        row("Requests", "sent", "failed"),
        *(row(phase, *counts) for phase, counts in report.requests.items()),
        "",
        row("Writes", "acknowledged", "uncertain"),
        *(row(noun, *counts) for noun, counts in report.writes.items()),
        "",
        row("Notifications", report.notifications),
        "",
        row("Calls", "attempted", "failed"),
        *(row(phase, *counts) for phase, counts in report.calls.items()),
        "",
        row("Comparisons", "live calls", "sessions", "unknowable"),
        *(row("", c.live_calls, c.sessions, c.unknowable) for c in report.comparisons),
        "",
        "Findings",
        *(row(kind, len(details)) for kind, details in found.items()),
        *(f"{kind}: {each}" for kind in found for each in found[kind][:_SHOWN_OF_A_KIND]),
    ]


if __name__ == "__main__":
    main()
