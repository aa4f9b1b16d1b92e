"""The URLs that the client calls. Many share one origin, which is therefore parsed only once."""

import functools
import re
from typing import NamedTuple

import msgspec
from yarl import URL

from nf.http.client_errors import ClientError

_ORIGIN = re.compile(r"[^/]*//[^/?#]*")
# Visible ASCII, without "#" and "?".
_ORIGIN_AND_PATH = re.compile(r"(https?://[!-\"$-.0->@-~]{1,300})(/[!-\"$->@-~]*)")


class Endpoint(NamedTuple):
    scheme: str
    host: str
    port: int


class Url(msgspec.Struct, frozen=True, gc=False):
    """An absolute http or https URL, without its user and fragment. `path` includes the query."""

    endpoint: Endpoint
    authority: str
    path: str


def parse_url(url: str) -> Url:
    """Raises ClientError unless this is an absolute http or https URL."""
    if not (plain := _ORIGIN_AND_PATH.fullmatch(url)):
        return _parse(url)
    origin = _parse_origin(plain[1])
    return Url(origin.endpoint, origin.authority, plain[2])


def origin_in(uri: str) -> str:
    """The start of a URI up to the end of its authority, or nothing if it has no authority."""
    return found[0] if (found := _ORIGIN.match(uri)) else ""


def _parse(url: str) -> Url:
    try:
        parsed = URL(url, encoded=True) if url.isascii() else URL(url)
        if parsed.scheme in ("http", "https") and parsed.raw_host and parsed.port:
            endpoint = Endpoint(parsed.scheme, parsed.raw_host, parsed.port)
            parsed = parsed.with_user(None) if "@" in parsed.raw_authority else parsed
            return Url(endpoint, parsed.raw_authority, parsed.raw_path_qs)
    except (ValueError, IndexError):  # yarl raises IndexError for "http://[::1]@".
        pass
    raise ClientError("the URI is not an absolute http or https URI")


_parse_origin = functools.lru_cache(4096)(_parse)
