"""The settings of the history."""

from typing import Annotated, Literal

from nf.base.settings import SettingsSection, about, duration


class HistorySettings(SettingsSection, frozen=True):
    enabled: Annotated[
        bool, about("Keep failures, calls and changes of bindings in the store.")
    ] = True
    max_age: Annotated[
        float, duration("Seconds for which an event is kept.", ge=1, le=366 * 86400)
    ] = 7 * 86400
    max_bytes: Annotated[
        int,
        about(
            "Bytes of Redis that the history may take. It never takes over a tenth of `maxmemory`.",
            ge=1 << 16,
            le=1 << 36,
        ),
    ] = 128 << 20
    log: Annotated[
        Literal["off", "failures", "all"],
        about("Which events are also written to the log, with their subscribers' identities."),
    ] = "off"
