"""`nf trace`, which prints requests, Rx messages and notifications as the replicas handle them."""

import asyncio
import contextlib
import math
import signal

import click
import uvloop

from nf.base.words import counted
from nf.bsf.procedures.operator.criteria import Criteria
from nf.cli.bindings import criterion_option
from nf.cli.options import together, with_settings
from nf.cli.terminal.events import print_event
from nf.cli.terminal.output import print_line, print_warning
from nf.config import Settings
from nf.history.asking import ue_from
from nf.ops.times import parse_seconds
from nf.services import open_services
from nf.store.servers.embedded import running_url
from nf.trace.client import follow
from nf.trace.messages import Notice

event_options = together(
    criterion_option("--supi", help="With or without imsi-."),
    criterion_option("--gpsi", help="With or without msisdn-."),
    criterion_option("--address", help="An IPv4, IPv6 or MAC address, or a subnet."),
    click.option("--errors", is_flag=True, help="Only what failed or found nothing."),
    click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line."),
)
"""The options that the trace and the history share."""


@click.command()
@event_options
@click.option("--duration", metavar="TIME", help="Stop after so long, such as 30s or 5m.")
@with_settings
def trace(
    settings: Settings, errors: bool, duration: str | None, as_json: bool, **given: str | None
) -> None:
    """Print requests, Rx messages and notifications as all replicas handle them, until Ctrl-C.

    Each line matches every option given. For what has already happened, use nf history, which
    has the same JSON and explains the lines.

    A trace of a subscriber learns the UE's addresses. It then also shows a message that names only
    such an address, or that fails there with an unknown phone number. A trace of one address learns
    which UE has it, even behind a framed route, and also shows that UE's other messages. Such a
    message can be another UE's, if an address has changed hands or is used in two domains.

    If this command is killed, the replicas end the trace within five seconds.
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
