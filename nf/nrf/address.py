"""The API root and the IP address that our NF profiles advertise to peers."""

import asyncio
import logging
import socket
from ipaddress import ip_address

from yarl import URL

from nf.base.errors import UserError
from nf.http.settings import ServerSettings, is_api_root

log = logging.getLogger(__name__)

RESOLVE_INTERVAL = 10.0
"""Seconds between two look-ups of the name in our API root."""


def advertised_root(
    server: ServerSettings, *, tls: bool, problem: str = "the NRF cannot send peers to"
) -> str:
    """The API root to give to peers.

    Raises UserError if the root is malformed, or if its host is a wildcard such as 0.0.0.0.
    """
    root = server.root_at(server.port, tls=tls)
    host = URL(root).raw_host if is_api_root(root) else None
    if not host or (is_address(host) and ip_address(host).is_unspecified):
        raise UserError(f"{problem} {root}: set server.api_root")
    return root


def is_address(host: str) -> bool:
    try:
        ip_address(host)
    except ValueError:
        return False
    return True


class PortAddress:
    """Keeps resolving the host name of our API root, so that our profiles can list an address.

    This is needed only if the root has a name and a port other than its scheme's default. Open5GS
    drops an IpEndPoint that has a port but no address, and then calls the name on port 80 or 443.
    """

    def __init__(self, api_root: str) -> None:
        url = URL(api_root)
        self._host = url.raw_host or ""
        self._needed = not (url.is_default_port() or is_address(self._host))
        self.value = ""
        self.tried = asyncio.Event()

    async def follow(self) -> None:
        while self._needed:
            await self._resolve()
            self.tried.set()
            await asyncio.sleep(RESOLVE_INTERVAL)
        self.tried.set()

    async def _resolve(self) -> None:
        try:
            found = await asyncio.get_running_loop().getaddrinfo(
                self._host, None, type=socket.SOCK_STREAM
            )
        except (OSError, UnicodeError) as error:
            if not self.tried.is_set():
                message = "cannot resolve server.api_root; until then, Open5GS will miss its port"
                log.warning(message, extra={"reason": str(error)})
            return
        # IPv4 first, and the same choice on every replica.
        addresses = [address for _, address in sorted((f[0], str(f[4][0])) for f in found)]
        if self.value not in addresses:
            self.value = addresses[0]
