"""The operations of Nnrf_NFManagement (TS 29.510 clause 5.2) that we call."""

import re
from dataclasses import dataclass
from typing import Annotated, Any
from urllib.parse import quote

import msgspec

from nf.nrf.client import MANAGEMENT, NrfClient, NrfError, parse
from nf.nrf.credentials import TokenFetcher
from nf.sbi.message import JSON, JSON_PATCH, Headers, Response
from nf.sbi.types import INSTANCE_ID, Identifier, Model

_HEARTBEAT = [{"op": "replace", "path": "/nfStatus", "value": "REGISTERED"}]
_INSTANCE_ID = re.compile(INSTANCE_ID)

# free5GC writes `_link`, and Open5GS before 2.7.6 writes `items`.
_LINKS = ("_links", "_link")
_ITEMS = ("item", "items")
_INSTANCE_URI = re.compile(rf"/({INSTANCE_ID})/?(?:\?[^/]*)?\Z")


class _Granted(Model):
    heart_beat_timer: Annotated[int, msgspec.Meta(ge=0, lt=1 << 31)] = 0


class SubscriptionData(Model):
    subscription_id: str
    validity_time: str = ""


class _Profile(Model):
    nf_type: Identifier


@dataclass(frozen=True, slots=True)
class Listing:
    """The instance ids that could be read from the NRF's list."""

    ids: set[str]
    problem: str = ""
    """Why the list seems to hold more than `ids`. It is empty if the whole list was understood."""


def read_listing(body: dict[str, Any]) -> Listing:
    """Reads a list of instances (UriList, TS 29.510 clause 6.1.6.2.25) as real NRFs write it."""
    links: object = next((body[name] for name in _LINKS if body.get(name)), {})
    if not isinstance(links, dict):
        return Listing(set(), "its links are no object")
    items: object = next((links[name] for name in _ITEMS if links.get(name)), [])
    found = [_instance_id(item) for item in (items if isinstance(items, list) else [items])]
    if not all(found):
        return Listing(set(filter(None, found)), "a link names no instance id")
    if not found:
        for name, value in (*body.items(), *links.items()):
            if name == "totalItemCount" and value:
                return Listing(set(), "it counts instances but has no link to one")
            if value and isinstance(value, list | dict) and name not in (*_LINKS, "self"):
                return Listing(set(), f"it has the unknown member {name[:40]!r}")
    return Listing(set(found))


def _instance_id(link: Any) -> str:
    href = link.get("href") if isinstance(link, dict) else None
    match = _INSTANCE_URI.search(href) if isinstance(href, str) else None
    return match[1] if match else ""


class Management:
    """Calls the NRF as one of our NF types. Every failure is an NrfError."""

    def __init__(self, client: NrfClient, own_type: str, *, fetch_tokens: bool) -> None:
        self._client = client
        self._own_type = own_type
        self._tokens = TokenFetcher(client, own_type) if fetch_tokens else None

    async def register(self, profile: dict[str, Any]) -> int:
        """Registers a profile, and returns the `heartBeatTimer` in the answer, or 0."""
        path = f"/nf-instances/{profile['nfInstanceId']}"
        return parse(await self._call("register", "PUT", path, profile), _Granted).heart_beat_timer

    async def heartbeat(self, instance_id: str) -> int:
        """Sends a heartbeat, and returns the `heartBeatTimer` in the answer, or 0."""
        reply = await self._call("heartbeat", "PATCH", f"/nf-instances/{instance_id}", _HEARTBEAT)
        return parse(reply, _Granted).heart_beat_timer

    async def deregister(self, instance_id: str) -> None:
        await self._call_if_exists("deregister", "DELETE", f"/nf-instances/{instance_id}")

    async def knows(self, instance_id: str) -> bool:
        return bool(await self._call_if_exists("retrieve", "GET", f"/nf-instances/{instance_id}"))

    async def type_of(self, instance_id: str) -> str:
        """The NF type of an instance, or an empty string if it is not registered."""
        if not _INSTANCE_ID.fullmatch(instance_id):
            return ""
        reply = await self._call_if_exists("retrieve", "GET", f"/nf-instances/{instance_id}")
        return parse(reply, _Profile).nf_type if reply else ""

    async def instances(self, nf_type: str) -> Listing:
        reply = await self._call("list", "GET", f"/nf-instances?nf-type={nf_type}")
        return read_listing(parse(reply, dict[str, Any]))

    async def subscribe(self, data: dict[str, Any]) -> SubscriptionData:
        reply = await self._call("subscribe", "POST", "/subscriptions", data)
        return parse(reply, SubscriptionData)

    async def unsubscribe(self, subscription_id: str) -> None:
        path = f"/subscriptions/{quote(subscription_id, safe=':=')}"
        await self._call_if_exists("unsubscribe", "DELETE", path)

    async def _call_if_exists(self, operation: str, method: str, path: str) -> Response | None:
        try:
            return await self._call(operation, method, path)
        except NrfError as error:
            if error.status != 404:
                raise
            return None

    async def _call(self, operation: str, method: str, path: str, value: Any = None) -> Response:
        headers: Headers = ()
        advice = "set oauth2.fetch_tokens"
        if self._tokens:
            try:
                headers, advice = await self._tokens.credentials("NRF", MANAGEMENT), "token refused"
            except NrfError as error:
                if not error.status:
                    raise
                # free5GC gives tokens only to a registered NF, and registers one without a token.
                advice = str(error)
        body = b"" if value is None else msgspec.json.encode(value)
        if body:
            headers += ((b"content-type", JSON_PATCH if method == "PATCH" else JSON),)
        try:
            path = f"/{MANAGEMENT}/v1{path}"
            return await self._client.send(operation, self._own_type, method, path, headers, body)
        except NrfError as error:
            if error.status != 401:
                raise
            if self._tokens:
                self._tokens.forget()
            raise NrfError(f"{error} ({advice})", 401) from None
