"""Formatting log lines: by default as text on a terminal, and as JSON elsewhere.

Whatever a logging call passes in `extra` becomes named fields of the line.
"""

import json
import logging
import sys
from datetime import UTC, datetime
from typing import Annotated, Any, Literal

from nf.base.settings import SettingsSection, about

_BUILT_IN = {*vars(logging.makeLogRecord({})), "message", "asctime", "taskName"}


class LogSettings(SettingsSection, frozen=True):
    level: Annotated[
        Literal["debug", "info", "warning", "error"],
        about("The least severe level logged.", reloadable=True),
    ] = "info"
    format: Annotated[
        Literal["auto", "text", "json"], about("`auto` is text on a terminal and JSON elsewhere.")
    ] = "auto"


def printable(text: str) -> str:
    """Escapes whatever a terminal would act on."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _fields(record: logging.LogRecord) -> dict[str, Any]:
    return {name: value for name, value in vars(record).items() if name not in _BUILT_IN}


class TextFormatter(logging.Formatter):
    """Writes a record for a terminal: time, level, message and `name=value` fields."""

    def format(self, record: logging.LogRecord) -> str:
        fields = "".join(f"  {name}={value}" for name, value in _fields(record).items())
        time = self.formatTime(record, "%H:%M:%S")
        line = printable(f"{time} {record.levelname:<7} {record.getMessage()}{fields}")
        if record.exc_info:
            trace = self.formatException(record.exc_info).split("\n")
            return "\n".join([line, *map(printable, trace)])
        return line


class JsonFormatter(logging.Formatter):
    """Writes a record as one line of JSON."""

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "pid": record.process,
            "message": record.getMessage(),
            **_fields(record),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


def configure(settings: LogSettings) -> None:
    text = settings.format == "text" or (settings.format == "auto" and sys.stderr.isatty())
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(TextFormatter() if text else JsonFormatter())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    set_level(settings)
    logging.captureWarnings(True)


def set_level(settings: LogSettings) -> None:
    logging.getLogger("nf").setLevel(settings.level.upper())
