"""Judging new settings: whether a replica could start with them, and which it can apply now."""

from typing import Any, NamedTuple

import msgspec
import uvloop
from msgspec.structs import asdict, replace

from nf.app import App
from nf.base.errors import UserError
from nf.config import RELOADABLE, SECTIONS, Settings, check_files
from nf.services import check_diameter, open_services

Values = dict[str, Any]
"""The values of some settings, by `section.key`."""


class Changes(NamedTuple):
    """How new settings differ from those in force."""

    now: Values
    after_restart: list[str]


def check_settings(settings: Settings) -> None:
    """Raises UserError unless a replica could start with these settings. It connects nowhere."""

    async def assemble() -> None:
        async with open_services(settings, settings.redis.url or "unix:///unused") as services:
            App(services)

    check_files(settings)
    uvloop.run(assemble())


def changes(in_force: Settings, wanted: Settings) -> Changes:
    """Sorts the settings that differ. The reloadable ones of a section change together.

    They wait for the restart too if they fit only the settings that do. For example,
    `diameter.allow` must stay for as long as the port is open beyond loopback.
    """
    found = Changes({}, [])
    for section in SECTIONS:
        old, new = asdict(getattr(in_force, section)), asdict(getattr(wanted, section))
        differing = {f"{section}.{key}": value for key, value in new.items() if value != old[key]}
        reloadable = {name: value for name, value in differing.items() if name in RELOADABLE}
        if reloadable and _fits(in_force, reloadable, wanted):
            found.now.update(reloadable)
        found.after_restart.extend(name for name in differing if name not in found.now)
    return found


def with_values(settings: Settings, values: Values) -> Settings:
    """A copy of the settings with these values, which may have come as JSON.

    Raises ValueError if the settings of a section then contradict each other.
    """
    tables: dict[str, Values] = {}
    for name, value in values.items():
        section, _, key = name.partition(".")
        table = tables.setdefault(section, asdict(getattr(settings, section)))
        table[key] = msgspec.convert(value, SECTIONS[section][key].type)
    sections = {name: type(getattr(settings, name))(**table) for name, table in tables.items()}
    return replace(settings, **sections)


def _fits(in_force: Settings, values: Values, wanted: Settings) -> bool:
    """Whether a running replica can take these values of one section."""
    try:
        mixed = with_values(in_force, values)
        old, new = in_force.diameter, mixed.diameter
        if new == old:
            return True
        if old.enabled:
            check_diameter(mixed)
    except (ValueError, UserError):
        return False
    # A redirect agent that starts without N5 gives every route the short life of a redirect.
    begins_translating = old.mode == "redirect" and new.translates and not old.translates
    # A file that has lost its whole [diameter] must not drop the peers and open the port to all.
    return old.enabled == wanted.diameter.enabled and not begins_translating
