"""Resolving host names, so that a name whose lookup hangs holds up no other."""

import asyncio
import contextlib
import socket
from concurrent.futures import ThreadPoolExecutor
from ipaddress import ip_address

from nf.base.tasks import overlook_failure
from nf.http.client_errors import NotConnectedError


class Resolver:
    """Looks names up in threads. Those who ask for the same name share one lookup."""

    def __init__(self) -> None:
        # The loop's own resolver has few threads, and dead names would hold up the others.
        self._threads = ThreadPoolExecutor(256, "resolve")
        self._lookups: dict[str, asyncio.Future[list[str]]] = {}

    async def resolve(self, host: str) -> list[str]:
        """The addresses of a host, which may itself be an address. Raises NotConnectedError."""
        with contextlib.suppress(ValueError):
            return [str(ip_address(host))]
        if not (lookup := self._lookups.get(host)):
            lookup = asyncio.get_running_loop().run_in_executor(self._threads, _look_up, host)
            self._lookups[host] = lookup
            lookup.add_done_callback(lambda _: self._lookups.pop(host))
            lookup.add_done_callback(overlook_failure)
        try:
            return await asyncio.shield(lookup)
        except (OSError, UnicodeError) as error:
            raise NotConnectedError(f"cannot resolve the host: {error}") from None

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)


def _look_up(host: str) -> list[str]:
    found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    return list(dict.fromkeys(str(entry[4][0]) for entry in found))
