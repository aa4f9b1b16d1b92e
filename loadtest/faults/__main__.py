"""`python -m loadtest.faults`."""

import sys
from pathlib import Path
from typing import get_args

import click
import msgspec
import uvloop

from loadtest.faults import harness, partitions
from loadtest.faults.options import PARTITIONS, Fault, Options, Report, is_possible
from loadtest.faults.sites import harness as on_sites
from loadtest.faults.sites import network
from loadtest.faults.steady import summary
from loadtest.faults.steady.summary import row
from loadtest.faults.workload import Kind

_SHOWN_OF_A_KIND = 3


@click.command(context_settings={"show_default": True})
@click.option(
    "--topology", type=click.Choice(["single", "sentinel", "cluster", "sites"]), default="cluster"
)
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
@click.option("--seed", default=0, help="For the choice of requests, slots, shards and sites.")
@click.option(
    "--set",
    "settings",
    metavar="NF_SECTION__KEY=VALUE",
    multiple=True,
    help="A further setting for nf, in which {site} stands for its site. May be repeated.",
)
@click.option(
    "--logs",
    type=click.Path(file_okay=False, path_type=Path),
    help="Keep the logs of nf and Redis, the steady peers' requests and the report here.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the report as JSON.")
def main(
    topology: str,
    faults: tuple[Fault, ...],
    wait_replicas: bool,
    lag: float,
    rounds: int,
    seed: int,
    settings: tuple[str, ...],
    logs: Path | None,
    as_json: bool,
) -> None:
    """Run mixed traffic through faults, on servers of its own. Exits 1 if anything is wrong.

    \b
      empty, restore      Every primary loses its data; nf restore --replace runs
      restart-PEER        A voice peer forgets its calls, and is away for a second
      hang-PEER           It reads nothing for longer than diameter.timeout
      half-open-PEER      Its connections stay open, and carry nothing
      kill-WHAT           These processes get SIGKILL
      flush-scripts       Redis forgets its scripts
      roll                Each replica of nf is replaced, and gets SIGTERM
      reshard             200 slots move, with those of the PFDs, BDT and subscriptions
      demote, switchover  A primary becomes a replica unannounced, or by nf store switchover
      cut-WHAT            The network parts these from the other servers
      lose-site           Each site in turn is killed or falls silent
    """
    if not all(each.startswith("NF_") and "=" in each for each in settings):
        raise click.UsageError("--set takes a variable of nf, as in NF_BSF__REPLACE=always")
    for fault in faults:
        if not is_possible(fault, topology):
            raise click.UsageError(f"{fault} is not possible with --topology {topology}")
    chosen = faults or [f for f in get_args(Fault) if is_possible(f, topology)]
    if topology == "sites":
        if not wait_replicas:
            raise click.UsageError("--topology sites needs --wait-replicas")
        if reason := network.why_impossible():
            raise click.UsageError(reason)
        partitions.enter_namespace()
    elif not set(PARTITIONS).isdisjoint(chosen):
        if not (reason := partitions.why_impossible()):
            partitions.enter_namespace()
        elif faults:
            raise click.UsageError(reason)
        else:
            click.echo(f"Leaving out {', '.join(PARTITIONS)}, since {reason}", err=True)
            chosen = [fault for fault in chosen if fault not in PARTITIONS]
    wait_replicas &= topology != "single"
    variables = dict(each.split("=", 1) for each in settings)
    options = Options(topology, chosen, wait_replicas, lag, rounds, seed, variables, logs)
    report = uvloop.run((on_sites if topology == "sites" else harness).run(options))
    if logs:
        (logs / "report.json").write_bytes(msgspec.json.format(msgspec.json.encode(report)))
    text = msgspec.json.encode(report).decode() if as_json else "\n".join(_lines(report))
    # An unbuffered sys.stdout may take only a part of a long report.
    with open(sys.stdout.fileno(), "w", closefd=False) as output:
        print(text, file=output)
    sys.exit(bool(report.findings))


def _lines(report: Report) -> list[str]:
    found = {kind: [f.detail for f in report.findings if f.kind == kind] for kind in get_args(Kind)}
    mixed = [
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
    ]
    return [
        *(mixed if report.requests else ()),
        *(line for trial in report.trials for line in summary.lines(trial)),
        "Findings",
        *(row(kind, len(details)) for kind, details in found.items()),
        *(f"{kind}: {each}" for kind in found for each in found[kind][:_SHOWN_OF_A_KIND]),
    ]


if __name__ == "__main__":
    main()
