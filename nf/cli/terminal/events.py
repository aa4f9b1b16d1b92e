"""Printing an event, for `nf trace` and `nf history`."""

import json

import click
import msgspec

from nf.cli.terminal.output import print_line
from nf.history.documents import EventDocument


def print_event(event: EventDocument, as_json: bool) -> None:
    """Prints one line, of text or of JSON."""
    if as_json:
        click.echo(json.dumps(msgspec.to_builtins(event)))
    else:
        print_line(_line(event))


def _line(e: EventDocument) -> str:
    start = f"{e.time}  {e.peer:20}  {e.operation:16}  {e.result:>4}  {e.milliseconds:7.2f} ms"
    ue = " ".join([e.supi or e.gpsi, *e.addresses[:3]]).strip()
    is_translated = e.onward and e.operation != f"rx.{e.onward}"
    named = {
        "reason": e.reason,
        "n5": f"{e.onward}:{e.onward_result or 'none'}" if is_translated else "",
        "dnn": e.dnn,
        "pcf": e.pcf,
        "session": e.session,
    }
    name = f"[{e.result_name}]" if e.result_name else ""
    more = " ".join(f"{key}={value}" for key, value in named.items() if value)
    return "  ".join(filter(None, (start, ue, e.why, name, more)))
