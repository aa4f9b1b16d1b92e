"""The limit on open files, which the workers inherit from the supervisor."""

import contextlib
import logging
import math
import resource

from nf.base.ports import SHARE_OF_DESCRIPTORS
from nf.config import Settings

log = logging.getLogger(__name__)

# For Redis, files, and the HTTP connections that a worker opens.
_SPARE = 512


def needed_by_worker(settings: Settings) -> int:
    http, diameter = settings.server.max_connections, settings.diameter
    peers = 2 * diameter.max_peers if diameter.enabled else 0
    return max(http + peers + _SPARE, math.ceil(http / SHARE_OF_DESCRIPTORS))


def allow_descriptors(needed: int = 0) -> None:
    """Raises the soft limit as far as it may go, and warns if that is less than `needed`."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    # macOS has no hard limit, yet refuses a soft one above a limit of the kernel.
    for wanted in (hard, 65536, 10240):
        if wanted > soft >= 0:
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                soft = wanted
    if 0 <= soft < needed:
        log.warning(
            "too few file descriptors for server.max_connections; raise ulimit -n or LimitNOFILE",
            extra={"allowed": soft, "needed": needed},
        )
