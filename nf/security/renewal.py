"""Loading keys and certificates again when their files change."""

import asyncio
import logging
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NoReturn

from nf.base.errors import UserError
from nf.base.textfile import home_path

log = logging.getLogger(__name__)


class Renewal:
    """Made before the first load, so that a change during that load is not missed."""

    def __init__(self, what: str, paths: Iterable[str], load: Callable[[], None]) -> None:
        self._what = what
        self._paths = [home_path(path) for path in paths if path]
        self._load = load
        self._stamps = list(map(_stamp, self._paths))

    async def watch(self, interval: float) -> NoReturn:
        while True:
            await asyncio.sleep(interval)
            before, self._stamps = self._stamps, list(map(_stamp, self._paths))
            if before == self._stamps:
                continue
            try:
                self._load()
                log.info("%s reloaded", self._what)
            except UserError as error:
                log.warning("keeping the old %s", self._what, extra={"reason": str(error)})


def _stamp(path: Path) -> tuple[int, int, int] | None:
    """Follows links: Kubernetes renews a Secret by swapping one."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_ctime_ns, status.st_size
