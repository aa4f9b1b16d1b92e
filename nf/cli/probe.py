"""`nf probe`, which uses the running service as its peers would, and prints how each step went."""

from collections import Counter
from collections.abc import Sequence

import click
import uvloop

from nf.admin.probe import targets
from nf.admin.probe.access import Access
from nf.admin.probe.run import Probe
from nf.admin.probe.steps import Step
from nf.base.errors import NotFoundError, UserError
from nf.base.words import counted
from nf.cli.options import FILE, client_cert_options, json_option, with_settings
from nf.cli.signals import until_signal
from nf.cli.terminal.output import print_json, print_line
from nf.cli.terminal.progress import working
from nf.config import Settings
from nf.ops.times import parse_seconds

_LONGEST_STEP = 60
_MARKS = {"ok": "ok", "failed": "FAILED", "skipped": "skipped"}


@click.command()
@click.option(
    "--url",
    "urls",
    multiple=True,
    metavar="URL",
    help="Probe this Service or balancer, and not the replicas. aaa:// is Diameter. Repeatable.",
)
@click.option("--replicas", is_flag=True, help="With --url, probe the replicas too.")
@click.option("--timeout", default="5s", show_default=True, metavar="TIME", help="For each step.")
@click.option(
    "--token-file", "token_files", multiple=True, type=FILE, help="Access tokens, one a line."
)
@click.option("--skip-denied", is_flag=True, help="Skip the steps for which no token is accepted.")
@client_cert_options
@json_option
@with_settings
def probe(
    settings: Settings,
    *,
    urls: tuple[str, ...],
    replicas: bool,
    timeout: str,
    token_files: tuple[str, ...],
    skip_denied: bool,
    client_cert: str,
    client_key: str,
    as_json: bool,
) -> None:
    """Use each running replica as a peer would, and check that each PCF answers.

    It registers, discovers and removes a binding of its own, fetches PFDs and greets the Diameter
    port. Exits with 1 if a step fails.
    """
    given, seconds = targets.of_urls(urls, settings), _seconds(timeout)
    access = Access(settings, token_files, client_cert, client_key)
    steps: list[Step] = []

    def show(more: Sequence[Step]) -> None:
        steps.extend(more)
        for step in () if as_json else more:
            print_line(_line(step))

    run = Probe(settings, access, show, seconds=seconds, skip_denied=skip_denied).run
    with working("Probing"):
        is_whole = uvloop.run(until_signal(run(given, replicas=replicas or not urls)))
    counts = Counter(step.outcome for step in steps)
    if as_json:
        print_json({"ok": is_whole and not counts["failed"], "steps": steps})
    else:
        print_line(f"{counts['ok']} passed, {counts['failed']} failed, {counts['skipped']} skipped")
    if not is_whole:
        raise NotFoundError("the probe was interrupted")
    if counts["failed"]:
        raise NotFoundError(f"{counted(counts['failed'], 'step')} of the probe failed")


def _seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = parse_seconds("--timeout", text)
    if not 0 < seconds <= _LONGEST_STEP:
        raise UserError(f"--timeout must be more than 0 and at most {_LONGEST_STEP} seconds")
    return seconds


def _line(step: Step) -> str:
    took = "" if step.outcome == "skipped" else f" ({step.milliseconds:.0f} ms)"
    return f"{_MARKS[step.outcome]:7}  {step.step:8}  {step.target}  {step.detail}{took}"
