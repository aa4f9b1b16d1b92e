"""`nf trace`, which prints requests, Rx messages and notifications as the replicas handle them."""

import asyncio
import contextlib
import functools
import math
import signal

import click
import uvloop

from nf.base.words import counted
from nf.bsf.procedures.operator.criteria import Criteria
from nf.cli.bindings import criterion_option
from nf.cli.options import Command, with_settings
from nf.cli.terminal.events import print_event
from nf.cli.terminal.output import print_line, print_warning
from nf.config import Settings
from nf.history.asking import ue_from
from nf.ops.times import parse_seconds
from nf.services import open_services
from nf.store.servers.embedded import running_url
from nf.trace.client import follow
from nf.trace.messages import Notice

_OPTIONS = (
    criterion_option("--supi", help="With or without imsi-."),
    criterion_option("--gpsi", help="With or without msisdn-."),
    criterion_option("--address", help="An IPv4, IPv6 or MAC address, or a subnet."),
    click.option("--errors", is_flag=True, help="Only what failed or found nothing."),
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line."),
)


def event_options(command: Command) -> Command:
    """The options that the trace and the history share."""
    return functools.reduce(lambda result, option: option(result), reversed(_OPTIONS), command)


@click.command()
@event_options
@click.option("--duration", metavar="TIME", help="Stop after so long, such as 30s or 5m.")
@with_settings
def trace(
    settings: Settings, errors: bool, duration: str | None, as_json: bool, **given: str | None
) -> None:
    """Print requests, Rx messages and notifications as all replicas handle them, until Ctrl-C.

    Each line matches every option given. For what has already happened, use nf history.
    """
    seconds = parse_seconds("--duration", duration) if duration else math.inf
    uvloop.run(_trace(settings, ue_from(given, "--"), errors, seconds, as_json))


async def _trace(
    settings: Settings, wanted: Criteria, errors: bool, seconds: float, as_json: bool
) -> None:
    # An embedded store that was started for us would keep `nf serve` from starting.
    url = settings.redis.url or running_url(settings.redis.data_path)
    loop, task = asyncio.get_running_loop(), asyncio.current_task()
    for number in (signal.SIGINT, signal.SIGTERM):
        loop.add_signal_handler(number, task.cancel if task else loop.stop)
    with contextlib.suppress(asyncio.CancelledError):
        async with (
            open_services(settings, url, record_format=False) as services,
            follow(services.store, services.bsf.search, wanted, errors=errors) as client,
        ):
            if not client.processes:
                print_warning("no replica answers; one that starts will be traced")
            processes = counted(client.processes, "process", "processes")
            ending = "Press Ctrl-C to stop" if math.isinf(seconds) else "It stops by itself"
            print_line(f"Tracing in {processes}. {ending}.", err=True)
            async for message in client.during(seconds):
                if isinstance(message, Notice):
                    print_warning(message.text)
                else:
                    print_event(message, as_json)
