"""`nf rx call` and `nf rx pcf`, which play a P-CSCF and a PCF so that calls can be tried."""

import contextlib
import shlex

import click
import msgspec
import uvloop

from nf.admin.probe.access import Access
from nf.admin.stand_ins.pcf import Pcf
from nf.admin.stand_ins.pcscf import Call, port_to_call
from nf.admin.stand_ins.voice import Caller
from nf.base.errors import NotFoundError, UnavailableError, UserError
from nf.cli.options import client_cert_options, json_option, settings_sources, with_settings
from nf.cli.signals import until_signal
from nf.cli.terminal.output import print_json, print_line
from nf.config import Settings
from nf.ops.times import parse_seconds
from nf.runtime.sockets import listen, url_of

_LONGEST_HOLD = 86400


@click.command()
@click.argument("address")
@click.option("--hold", default="1s", show_default=True, metavar="TIME", help="Until the hang-up.")
@click.option("--dnn", default="", help="The UE's data network, if its address is in several.")
@click.option("--ip-domain", default="", help="The domain of its IPv4 address, likewise.")
@click.option(
    "--url", metavar="URL", help="aaa://HOST:PORT, or aaas:// for TLS [default: by the settings]."
)
@client_cert_options
@json_option
@with_settings
def call(
    settings: Settings,
    *,
    address: str,
    hold: str,
    dnn: str,
    ip_domain: str,
    url: str | None,
    client_cert: str,
    client_key: str,
    as_json: bool,
) -> None:
    """Place a test call for the UE with this IP ADDRESS, as a P-CSCF would.

    The UE's PCF is really asked for a voice bearer, but no phone rings. Ctrl-C hangs up early.
    diameter.allow must admit this host, and the name nf-probe.REALM if it lists names.

    Exits with 1 if the call is refused or cut off, and with 3 if nf cannot be reached.
    """
    caller, seconds = Caller.of(address, dnn, ip_domain), _seconds(hold)
    access = Access(settings, (), client_cert, client_key)
    port = port_to_call(url, settings, access)
    placed = Call(settings, access, caller, (lambda line: None) if as_json else _say)
    uvloop.run(until_signal(placed.run(port, seconds)))
    if not placed.was_asked:
        raise NotFoundError("interrupted before the call was placed")
    report = placed.report
    history = _history_command(report.session_id) if settings.history.enabled else ""
    if as_json:
        print_json(msgspec.to_builtins(report) | {"history": history})
    if not report.ok:
        advice = f"\nTo see why, run: {history}" if history else ""
        error = UnavailableError if placed.is_unreachable else NotFoundError
        raise error(report.problem.replace("\n", " ") + advice)
    if history and not as_json:
        _say(f"To see its steps, run: {history}")


@click.command()
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=7778,
    show_default=True,
    help="On 127.0.0.1; 0 picks a free one.",
)
@click.option("--refuse", is_flag=True, help="Refuse every session, as for a barred subscriber.")
def pcf(port: int, refuse: bool) -> None:
    """Play a PCF with N5 on loopback until Ctrl-C, and print what it is asked.

    It accepts every application session, sets up no bearer, and has no TLS. Calls reach it if
    diameter.n5 is on and a binding's pcfIpEndPoints name it, or if diameter.fallback has its URL.
    Once it is stopped, nf status misses it only if a call needs it, or if it is in the fallback.
    """
    (listener,) = listen("127.0.0.1", port)

    async def serve() -> None:
        _say(f"Playing a PCF at {url_of(listener)} until Ctrl-C.")
        await Pcf(_say, refuses=refuse).serve(listener)

    uvloop.run(until_signal(serve()))


def _say(line: str) -> None:
    """Prints a line. A closed pipe or terminal must not keep a session from being ended."""
    with contextlib.suppress(OSError):
        print_line(line)


def _seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = parse_seconds("--hold", text)
    if not 0 <= seconds <= _LONGEST_HOLD:
        raise UserError("--hold must be from 0 to 24h")
    return seconds


def _history_command(session_id: str) -> str:
    """The command that shows a session, in the store that this one was given."""
    sources, words = settings_sources(), ["nf", "history", "--session", session_id]
    if sources.file:
        words += "--config", sources.file
    if directory := sources.flags.get("redis.data_dir"):
        words += "--data-dir", directory
    if url := sources.flags.get("redis.url"):
        may_hold_password = "@" in url or "?" in url
        words += "--redis-url", "URL" if may_hold_password else url
    return shlex.join(words)
