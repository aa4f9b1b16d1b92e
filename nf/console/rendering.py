"""Rendering the console's Jinja2 templates, so that a peer's text never becomes markup."""

import json
import socket
import time
from typing import Any
from urllib.parse import urlencode

import jinja2
from markupsafe import Markup

from nf import __version__
from nf.base.logs import printable
from nf.base.words import counted, duration
from nf.bdt.model.rates import rounded_rate
from nf.sbi.types import format_milliseconds


def link(path: str, **query: object) -> str:
    given = {name: value for name, value in query.items() if value}
    return f"{path}?{urlencode(given)}" if given else path


def figure(value: float) -> str:
    """Formats a number briefly: whole from 100, with three significant digits from 1, else two."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}" if value >= 1 else f"{value:.2g}"


def _visible(value: Any) -> Any:
    """Escapes the characters that would hide or reorder text. Autoescaping deals with markup."""
    if value is None:
        return ""
    return printable(value) if isinstance(value, str) and not isinstance(value, Markup) else value


def _sentence(text: str) -> str:
    """Capitalises a message, unless it begins with a name such as that of a file."""
    first = text.partition(" ")[0]
    return text[:1].upper() + text[1:] if first.isalpha() and first.islower() else text


_environment = jinja2.Environment(
    loader=jinja2.PackageLoader("nf.console"),
    autoescape=True,
    auto_reload=False,
    finalize=_visible,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_environment.globals.update(
    link=link,
    version=__version__,
    host=socket.gethostname(),
    utc_now=lambda: format_milliseconds(int(time.time() * 1000)),
)
_environment.filters.update(
    counted=counted,
    duration=duration,
    figure=figure,
    rate=rounded_rate,
    sentence=_sentence,
    age=lambda since: duration(time.time() - since),
    number="{:,}".format,
    moment=lambda text: text[:19].replace("T", " "),
    json_lines=lambda value: json.dumps(value, indent=2, ensure_ascii=False).split("\n"),
)


def render(template: str, **values: Any) -> str:
    return _environment.get_template(f"{template}.html").render(values)
