"""Requests and responses as handlers see them, whichever protocol carried them."""

import functools
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import msgspec

from nf.events.model import Event

Headers = tuple[tuple[bytes, bytes], ...]

JSON = b"application/json"
MERGE_PATCH = b"application/merge-patch+json"
JSON_PATCH = b"application/json-patch+json"
PATCH_TYPES = (MERGE_PATCH, JSON, JSON_PATCH)
"""The media types under which real consumers send a merge patch."""
JSON_HEADERS: Headers = ((b"content-type", JSON),)

_AUTHORITY = re.compile(rb"(?:[A-Za-z0-9._-]{1,253}|\[[0-9A-Fa-f:.]{2,45}\])(?::[0-9]{1,5})?")


class Request(msgspec.Struct, gc=False):
    method: bytes
    path: bytes
    query: bytes
    headers: dict[bytes, bytes]
    """Names are in lower case; repeated fields are joined with commas."""
    origin: "Origin"
    body: bytes = b""
    params: tuple[str, ...] = ()
    """The path's variable segments, decoded, in order."""
    claims: Mapping[str, Any] | None = None
    """The verified access token's claims; None when tokens are not checked."""
    event: Event | None = None
    """What the handler has to say of the request. The dispatcher completes and records it."""

    @property
    def caller(self) -> str:
        """The peer's address, followed by its `X-Forwarded-For` if it sent one."""
        return caller_of(self.origin.peer, self.headers)

    @property
    def api_root(self) -> str:
        """Where absolute URIs in the response begin."""
        if self.origin.api_root:
            return self.origin.api_root
        authority = self.headers.get(b":authority") or self.headers.get(b"host", b"")
        return root_of(self.origin.scheme, authority, self.origin.address)


def caller_of(peer: str, headers: Mapping[bytes, bytes]) -> str:
    """A peer's address, followed by its `X-Forwarded-For` if it sent one."""
    behind = headers.get(b"x-forwarded-for", b"")[:45].decode(errors="replace")
    return f"{peer} for {behind}" if behind else peer


@functools.lru_cache(maxsize=64)
def root_of(scheme: str, authority: bytes, fallback: str) -> str:
    """The start of our absolute URIs, made from a request's authority.

    `fallback` is used instead if the authority is not a plain host with an optional port.
    """
    return f"{scheme}://{authority.decode() if _AUTHORITY.fullmatch(authority) else fallback}"


@dataclass(frozen=True, slots=True)
class Origin:
    """The connection that a request came in on. All but `peer` describe our end."""

    scheme: str
    address: str
    api_root: str
    peer: str = ""
    """The peer's IP address."""


class Response(msgspec.Struct, gc=False):
    status: int
    body: bytes = b""
    headers: Headers = ()
    failure: str = ""
    """The `Failure` behind an error of ours, if its status does not tell."""

    def header(self, name: bytes) -> bytes | None:
        return next((value for key, value in self.headers if key == name), None)


NO_CONTENT = Response(204)


def json_response(value: Any, status: int = 200, *, location: str = "") -> Response:
    """A response with a JSON body. `value` is anything msgspec encodes, or JSON as bytes."""
    body = value if isinstance(value, bytes) else msgspec.json.encode(value)
    if location:
        return Response(status, body, (*JSON_HEADERS, (b"location", location.encode())))
    return Response(status, body, JSON_HEADERS)


def join_fields(fields: Iterable[tuple[bytes, bytes]]) -> dict[bytes, bytes]:
    """Makes a dict of header fields, in which repeated ones are joined with commas."""
    joined: dict[bytes, bytes] = {}
    for name, value in fields:
        joined[name] = joined[name] + b", " + value if name in joined else value
    return joined


def authority_of(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
