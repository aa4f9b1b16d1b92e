"""Writing events to the log, for a log stack (`history.log`)."""

import logging

import msgspec

from nf.events.model import Event
from nf.history.documents import document

log = logging.getLogger("nf.history")
# `log.level` is about what nf has to say of itself, and does not hold these lines back.
log.setLevel(logging.INFO)


def log_events(process: str, events: list[Event], *, only_failures: bool) -> None:
    """Writes a line for each event. Its fields are those of `nf history --json` that are set."""
    for event in events:
        if event.failed or not only_failures:
            fields = msgspec.to_builtins(document(process, event))
            log.info("event", extra={k: v for k, v in fields.items() if v not in ("", [])})
