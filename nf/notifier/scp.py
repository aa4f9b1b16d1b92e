"""Callbacks by way of an SCP (TS 29.500 clauses 6.10.2.4, 6.10.2.5 and 6.10.7)."""

from dataclasses import dataclass

import msgspec

from nf.http.client import Client, ClientError, NotConnectedError
from nf.http.settings import is_api_root
from nf.http.urls import parse_url
from nf.notifier.guard import ForbiddenTargetError, Guard
from nf.sbi.message import Headers, Response
from nf.sbi.types import Model


class _RedirectResponse(Model):
    cause: str = ""
    target_scp: str = ""


@dataclass(frozen=True, slots=True)
class Scp:
    """The SCP at the API root `root`, and the client that may connect to it."""

    root: str
    client: Client

    async def route(self, uri: str, guard: Guard) -> tuple[str, Headers]:
        """The URL and the headers that reach `uri` through this SCP.

        The SCP makes the connection, so `guard` checks the target's addresses here beforehand.
        """
        target = parse_url(uri)
        host, root = target.endpoint.host, f"{target.endpoint.scheme}://{target.authority}"
        if not is_api_root(root):
            raise ForbiddenTargetError("the host is no plain name or address")
        try:
            addresses = await self.client.resolve(host)
        except ClientError as error:
            if not guard.lists_name(host):
                advice = "list it in notifier.allow if only the SCP can resolve it"
                raise NotConnectedError(f"{error}; {advice}") from None
            addresses = []
        for address in addresses:
            guard.check_address(host, address)
        url = self.root.rstrip("/") + target.path
        return url, ((b"3gpp-sbi-target-apiroot", root.encode()),)


def other_scp(redirect: Response) -> str:
    """The SCP that a 307 or 308 says to use instead, or "" (TS 29.500 clause 6.10.9.1)."""
    try:
        said = msgspec.json.decode(redirect.body, type=_RedirectResponse)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return ""
    return said.target_scp if said.cause == "SCP_REDIRECTION" else ""
