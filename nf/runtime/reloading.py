"""Reloading the settings of a running replica, at SIGHUP or when their file has changed."""

import asyncio
import contextlib
import itertools
import logging
import signal
from time import monotonic
from typing import NoReturn

from prometheus_client import Gauge

from nf.app import App
from nf.base.errors import UserError
from nf.base.sources import FileVersion, file_version, from_environment, from_flags, is_blank
from nf.base.textfile import home_path
from nf.config import RELOADABLE, SECTIONS, Settings, Sources, resolve, warnings_about
from nf.runtime.changes import Changes, changes, check_settings, with_values
from nf.runtime.pool import Pool

log = logging.getLogger(__name__)
# An operator who reloads is told the outcome, whatever `log.level` is or becomes.
log.setLevel(logging.INFO)

_FAILED = Gauge(
    "nf_settings_reload_failed", "1 if the settings file was refused when it was last reloaded."
)
_PENDING = Gauge(
    "nf_settings_restart_pending", "1 while the settings file has changes that need a restart."
)

_LOOK_SECONDS = 0.25
# How long a file must stay unchanged. One that has shrunk or gone may be only half written.
_SETTLE_SECONDS, _SHRUNK_SETTLE_SECONDS = 1.0, 5.0


class SettingsReloader:
    """Watches the settings file, and puts its changes in force in the supervisor and its workers.

    It takes SIGHUP from its construction on, so that a signal during a slow start ends nothing.
    """

    def __init__(self, sources: Sources) -> None:
        self._sources = sources
        self._read = self._accepted = sources.version
        """The versions of the file that were last read, and last found good."""
        self._signalled = asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, self._signalled.set)

    async def run(self, app: App, pool: Pool | None) -> NoReturn:
        while True:
            await self._until_due()
            if self._sources.file and not _is_stream(self._sources.file):
                await self._reload(app, pool)
            else:
                log.warning("there is no settings file to reload: name one with --config")

    async def _until_due(self) -> None:
        """Waits for SIGHUP, or until the file has changed and then stayed the same for a while."""
        file, seen, since = self._sources.file, self._read, monotonic()
        while not self._signalled.is_set():
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_LOOK_SECONDS):
                    await self._signalled.wait()
            if not file or _is_stream(file):
                continue
            if (version := file_version(file)) != seen:
                seen, since = version, monotonic()
            if seen != self._read and monotonic() - since >= _settle_seconds(self._accepted, seen):
                break
        self._signalled.clear()

    async def _reload(self, app: App, pool: Pool | None) -> None:
        file = self._sources.file
        version, outcome = file_version(file), Changes({}, [])
        try:
            # A file with a large BDT plan takes seconds, and the probes must be answered meanwhile.
            outcome, reason = await asyncio.to_thread(self._read_changes, app.settings), ""
        except UserError as error:
            reason = str(error)
        except Exception as error:
            log.exception("the settings file could not be judged")
            reason = type(error).__name__
        if version != file_version(file):
            # It is being written, and is read again when it has settled.
            return
        self._read = version
        _FAILED.set(bool(reason))
        if reason:
            log.error("the settings file is refused, and nothing changes", extra={"reason": reason})
            return
        self._accepted, warned = version, warnings_about(app.settings)
        if outcome.now:
            app.reconfigure(with_values(app.settings, outcome.now))
            if pool:
                await pool.reconfigure(outcome.now)
        _PENDING.set(bool(outcome.after_restart))
        self._report(outcome)
        for warning in warnings_about(app.settings):
            if warning not in warned:
                log.warning(warning)

    def _read_changes(self, in_force: Settings) -> Changes:
        """Reads the file. Raises UserError unless a replica could start with it."""
        file, environment, flags, _ = self._sources
        wanted, _ = resolve(file, environment, flags)
        if wanted != in_force and is_blank(file):
            raise UserError(
                f"{file} is empty; if you mean the defaults, leave a line such as [log]"
            )
        found = changes(in_force, wanted)
        if found.after_restart:
            check_settings(wanted)
        return found

    def _report(self, outcome: Changes) -> None:
        """Logs the settings by name alone, since a value may be a secret."""
        _, environment, flags, _ = self._sources
        about = {"applied": ", ".join(outcome.now) or "nothing"}
        outranking = itertools.chain(from_environment(environment, SECTIONS), from_flags(flags))
        if fixed := RELOADABLE.intersection(each.name for each in outranking):
            about["set_by_environment_or_flag"] = ", ".join(sorted(fixed))
        log.info("the settings are reloaded", extra=about)
        if outcome.after_restart:
            names = ", ".join(outcome.after_restart)
            log.warning("some changed settings need a restart", extra={"settings": names})


def _settle_seconds(accepted: FileVersion | None, version: FileVersion | None) -> float:
    has_shrunk = not version or (accepted and version.size < accepted.size)
    return _SHRUNK_SETTLE_SECONDS if has_shrunk else _SETTLE_SECONDS


def _is_stream(file: str) -> bool:
    """Whether the settings came from a pipe or a terminal, which cannot be read a second time."""
    with contextlib.suppress(OSError):
        return (path := home_path(file)).is_fifo() or path.is_char_device() or path.is_socket()
    return False
