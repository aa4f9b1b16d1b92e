"""Runs the benchmarks and prints their figures as a Markdown table."""

import contextlib
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from urllib.parse import urlsplit

import click
import ngh2

from loadtest.bench import (
    bdt,
    chart,
    console,
    distance,
    history,
    pfd,
    production,
    resources,
    rx,
    rx_translated,
    rx_workers,
    speed,
    storms,
    variants,
)
from loadtest.bench.driver import ask_once
from loadtest.bench.figure import Figure, Options
from loadtest.bench.rig import LOAD_CORE, SERVER_CORE, on_core
from loadtest.paths import BINDINGS
from nf.base.hosts import is_loopback

_PINNED: dict[str, Callable[[Options], list[Figure]]] = {
    "mix": production.against_peer,
    "mix-embedded": production.embedded_against_peer,
    "history-cost": production.cost_of_history,
    "trips": distance.trips,
    "distant": distance.latencies,
    "speed": speed.run,
    "ipv6": variants.ipv6,
    "tokens": variants.tokens,
    "cluster": variants.cluster,
    "memory": resources.memory,
    "overload": resources.overload,
    "storm": storms.run,
    "production": production.small,
    "large": variants.large,
    "production-large": production.large,
    "trace": console.trace,
    "console": console.pages,
    "soak": resources.soak,
}
_ALL = {
    **_PINNED,
    "history": history.search,
    "pfd": pfd.run,
    "bdt": bdt.run,
    "rx": rx.run,
    "rx-translated": rx_translated.run,
    "rx-workers": rx_workers.run,
}
_LONG = ("large", "production-large", "console", "soak")


@click.command()
@click.argument("names", nargs=-1, type=click.Choice([*_ALL, "all"]))
@click.option("--peer", default="", metavar="URL", help=f"A BSF pinned to core {SERVER_CORE}.")
@click.option("--peer-name", default="peer", help="What the chart calls it.")
@click.option("--chart", "picture", type=click.Path(path_type=Path), help="Draw `speed` here.")
@click.option("--quick", is_flag=True, help="Toy sizes, to see that it works.")
def main(
    names: Sequence[str], peer: str, peer_name: str, picture: Path | None, quick: bool
) -> None:
    """Without NAMES, runs all but the longest. Exits with 1 if a target is missed.

    These parts make each section of the manual's performance page:

    \b
      Production mix    mix, mix-embedded, production, history-cost
      Plain bindings    speed, ipv6
      Calls             rx, rx-workers, rx-translated
      Another zone      trips, distant
      Other figures     the rest

    The module of each part, in loadtest/bench, describes its load. The comparison of Rx needs
    freeDiameter. Without --peer, nothing is compared with another BSF.
    """
    if not shutil.which("h2load"):
        raise click.UsageError("h2load is not installed; Debian has it in nghttp2-client")
    if peer:
        _check_peer(peer)
    chosen = list(_ALL) if "all" in names else names or [n for n in _ALL if n not in _LONG]
    options, figures = Options(quick, peer.rstrip("/")), []
    click.echo("| Measure | Result | Target |\n|---|--:|---|")
    for name in chosen:
        with on_core(LOAD_CORE) if name in _PINNED else contextlib.nullcontext():
            measured = _ALL[name](options)
        figures += measured
        click.echo("\n".join(map(_row, measured)))
    if picture:
        chart.draw(figures, picture, peer_name)
    raise SystemExit(not quick and any(figure.missed for figure in figures))


def _check_peer(url: str) -> None:
    try:
        target = urlsplit(url)
        local = url.startswith("http://") and is_loopback(target.hostname or "") and target.port
    except ValueError:
        local = False
    if not local:
        raise click.UsageError("--peer must be an http URL on loopback, with a port")
    try:
        ask_once(url, BINDINGS)
    except (OSError, ngh2.NGH2Error) as error:
        raise click.UsageError(f"--peer {url} does not answer over HTTP/2: {error}") from None


def _row(figure: Figure) -> str:
    digits = 0 if abs(figure.value) >= 100 else 2 if figure.unit == "x" else 1
    target = ""
    if figure.at_least is not None:
        target = f"at least {figure.at_least:g}"
    elif figure.at_most is not None:
        target = f"at most {figure.at_most:g}"
    verdict = ": **missed**" if figure.missed else ""
    return f"| {figure.name} | {figure.value:,.{digits}f} {figure.unit} | {target}{verdict} |"


if __name__ == "__main__":
    main()
