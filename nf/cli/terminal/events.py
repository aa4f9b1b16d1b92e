"""Printing an event, for `nf trace` and `nf history`."""

import json

import click
import msgspec

from nf.cli.terminal.output import print_line
from nf.history.documents import EventDocument


def print_event(event: EventDocument, as_json: bool, *, with_fields: bool = False) -> None:
    """Prints one line of JSON or of text. `with_fields` ends the text with named fields."""
    if as_json:
        click.echo(json.dumps(msgspec.to_builtins(event)))
    else:
        print_line("  ".join(filter(None, (_line(event), _fields(event) if with_fields else ""))))


def _line(e: EventDocument) -> str:
    start = f"{e.time}  {e.peer:20}  {e.operation:16}  {e.result:>4}  {e.milliseconds:7.2f} ms"
    ue = " ".join([e.supi or e.gpsi, *e.addresses[:3]]).strip()
    return "  ".join(filter(None, (start, ue, e.why)))


def _fields(e: EventDocument) -> str:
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
    return "  ".join(filter(None, (name, more)))
