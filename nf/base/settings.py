"""The base class and helpers with which each package declares its settings.

`nf.config` gathers and loads the settings.
"""

from typing import Any

import msgspec

from nf.base.textfile import read_text


class SettingsSection(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A table of the configuration file. `__post_init__` raises ValueError for a bad value."""


def about(
    description: str, *, secret: bool = False, reloadable: bool = False, **constraints: Any
) -> msgspec.Meta:
    """Describes a setting for the settings reference. A `secret` one is masked when shown.

    A `reloadable` one changes without a restart, so `App.reconfigure` must apply it.
    """
    extra = {"secret": secret, "reloadable": reloadable}
    return msgspec.Meta(description=description, extra=extra, **constraints)


def duration(description: str, **constraints: Any) -> msgspec.Meta:
    """Like `about`, for a number of seconds."""
    return msgspec.Meta(description=description, extra={"duration": True}, **constraints)


def read_secret(value: str, file: str) -> str:
    """A secret given in place or as a file. The file wins, and is read anew on each call."""
    return read_text(file).strip() if file else value
