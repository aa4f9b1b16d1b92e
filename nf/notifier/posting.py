"""Posting one notification: its headers, its route and its redirects."""

import asyncio
from collections.abc import Awaitable, Callable
from urllib.parse import urljoin

from nf.http.client import Client, NotConnectedError
from nf.http.http2_client import ClientError
from nf.notifier.guard import ForbiddenTargetError, Guard
from nf.notifier.producer import Delivery
from nf.notifier.scp import Scp, other_scp
from nf.notifier.settings import NotifierSettings
from nf.sbi.message import Headers, Response

MAX_REDIRECTS = 3

Agent = Callable[[str], Awaitable[bytes]]
"""Given one of our NF types, its `User-Agent`."""


class Poster:
    def __init__(
        self,
        settings: NotifierSettings,
        client: Client,
        guard: Guard,
        agent: Agent | None,
        scp: Scp | None,
    ) -> None:
        """`client` connects only where `guard` allows."""
        self._settings = settings
        self._client = client
        self._guard = guard
        self._agent = agent
        self._scp = scp

    async def post(self, delivery: Delivery) -> Response:
        """Raises ClientError."""
        return (await self.exchange(delivery, self._settings.timeout))[1]

    async def exchange(self, delivery: Delivery, timeout: float) -> tuple[str, Response]:
        """Also gives the URI that answered in the end."""
        try:
            headers = await self._headers(delivery)
        except ClientError as error:
            raise NotConnectedError(f"no access token: {error}") from None
        try:
            async with asyncio.timeout(timeout):
                return await self._follow(delivery, headers)
        except TimeoutError:
            raise ClientError(f"no reply within {timeout:g} s") from None

    async def _headers(self, delivery: Delivery) -> Headers:
        media = ((b"content-type", delivery.media),) if delivery.body else ()
        if delivery.credentials:
            return (*media, *await delivery.credentials())
        agent = b"nf-cluster"
        if self._agent and delivery.sender:
            agent = await self._agent(delivery.sender)
        callback = [(b"3gpp-sbi-callback", delivery.callback.encode())] if delivery.callback else []
        return (*media, (b"user-agent", agent), *callback)

    async def _follow(self, delivery: Delivery, headers: Headers) -> tuple[str, Response]:
        uri, scp = delivery.uri, None if delivery.northbound else self._scp
        for _ in range(MAX_REDIRECTS + 1):
            self._guard.check_uri(uri)
            url, routing = await scp.route(uri, self._guard) if scp else (uri, ())
            reply = await (scp.client if scp else self._client).request(
                delivery.method,
                url,
                headers=headers + routing,
                body=delivery.body,
                timeout=None,
                max_reply_bytes=self._settings.max_reply_bytes,
            )
            if reply.status not in (307, 308):
                return uri, reply
            if scp and (root := other_scp(reply)):
                # A subscriber could have written this, so it is trusted no more than a callback.
                self._guard.check_uri(root)
                scp = Scp(root, self._client)
            elif location := reply.header(b"location"):
                if is_downgrade(uri, uri := _redirected(uri, location)) and delivery.credentials:
                    raise ForbiddenTargetError("the redirect leads from https to http")
            else:
                return uri, reply
        raise ClientError(f"more than {MAX_REDIRECTS} redirects")


def is_downgrade(uri: str, to: str) -> bool:
    return uri.lower().startswith("https:") and not to.lower().startswith("https:")


def _redirected(uri: str, location: bytes) -> str:
    try:
        return urljoin(uri, location.decode())
    except ValueError:
        raise ForbiddenTargetError("the redirect's Location is not a URI") from None
