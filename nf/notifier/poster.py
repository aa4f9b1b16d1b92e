"""Sending one request to a URI that a peer gave us: its headers, its route and its redirects."""

import asyncio
import functools
import math
from collections.abc import Awaitable, Callable
from time import monotonic
from urllib.parse import urljoin

from nf.http.client import Answered, Client, ClientError, NotConnectedError, Outgoing, until
from nf.http.urls import parse_url
from nf.notifier.guard import ForbiddenTargetError, Guard
from nf.notifier.producer import Delivery, Exchanged
from nf.notifier.scp import Scp, other_scp
from nf.notifier.settings import NotifierSettings
from nf.sbi.message import Headers, Response

MAX_REDIRECTS = 3

Agent = Callable[[str], Awaitable[bytes]]
"""Given one of our NF types, its `User-Agent`."""


class Poster:
    """Sends a request to a URI that a peer gave us, directly or by an SCP. It follows redirects."""

    def __init__(
        self,
        settings: NotifierSettings,
        client: Client,
        guard: Guard,
        agent: Agent | None = None,
        scp: Scp | None = None,
    ) -> None:
        """`client` must connect only where `guard` allows."""
        self._settings = settings
        self._client = client
        self._guard = guard
        self._agent = agent
        self._scp = scp
        self.has_scp = scp is not None

    async def post(self, delivery: Delivery) -> Response:
        """Sends a delivery, and returns the reply. Raises ClientError if there is none.

        `notifier.timeout` limits the request and its redirects, but not the fetching of a token.
        """
        return (await self.exchange(delivery, self._settings.timeout)).reply

    async def exchange(self, delivery: Delivery, timeout: float) -> Exchanged:
        """Sends a delivery, and returns who answered what. Raises ClientError if nobody did."""
        try:
            headers = await self._headers(delivery)
        except ClientError as error:
            raise NotConnectedError(f"no access token: {error}") from None
        try:
            return await self._follow(delivery, headers, monotonic() + timeout)
        except TimeoutError:
            raise ClientError(f"no reply within {round(timeout, 2):g} s") from None

    async def probe(self, uri: str, timeout: float) -> float | None:
        """Proves a URI's origin alive, and returns when its oldest live connection was opened.

        The result is a steady time, or None where a connection proves nothing: over HTTP/1.1, and
        through an SCP, where nothing is checked. Raises ClientError if the peer does not answer.
        """
        self._guard.check_uri(uri)
        if self._scp:
            return None
        try:
            async with asyncio.timeout(timeout):
                return await self._client.probe(parse_url(uri))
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

    async def _follow(self, delivery: Delivery, headers: Headers, deadline: float) -> Exchanged:
        uri, scp = delivery.uri, None if delivery.northbound else self._scp
        for hop in range(MAX_REDIRECTS + 1):
            self._guard.check_uri(uri)
            url, fields = uri, headers
            if scp:
                async with until(deadline):
                    url, routing = await scp.route(uri, self._guard)
                fields += routing
            request = Outgoing(
                delivery.method,
                parse_url(url),
                fields,
                delivery.body,
                self._settings.max_reply_bytes,
                deadline,
                connected_by=math.inf if hop else delivery.connected_by,
                spare=functools.partial(_pass_on, delivery.spare, uri) if delivery.spare else None,
                proxied=scp is not None,
                send_by=math.inf if hop else delivery.send_by,
            )
            answered = await (scp.client if scp else self._client).exchange(request)
            reply, sent_at = answered.reply, answered.sent_at
            if reply.status not in (307, 308):
                return Exchanged(uri, reply, sent_at)
            if scp and (root := other_scp(reply)):
                # A subscriber could have named this SCP, so it is trusted no more than a callback.
                self._guard.check_uri(root)
                scp = Scp(root, self._client)
            elif location := reply.header(b"location"):
                if is_downgrade(uri, uri := _redirected(uri, location)) and delivery.credentials:
                    raise ForbiddenTargetError("the redirect leads from https to http")
            else:
                return Exchanged(uri, reply, sent_at)
        raise ClientError(f"more than {MAX_REDIRECTS} redirects")


def is_downgrade(uri: str, to: str) -> bool:
    return uri.lower().startswith("https:") and not to.lower().startswith("https:")


def _pass_on(spare: Callable[[Exchanged], None], uri: str, answered: Answered) -> None:
    spare(Exchanged(uri, answered.reply, answered.sent_at))


def _redirected(uri: str, location: bytes) -> str:
    try:
        return urljoin(uri, location.decode())
    except ValueError:
        raise ForbiddenTargetError("the redirect's Location is not a URI") from None
