"""The header fields that TS 29.500 adds to an error response."""

from collections.abc import Callable, Sequence

from nf.sbi.message import MERGE_PATCH, Headers, Request, Response
from nf.sbi.routing import Api

Namer = Callable[[str], bytes]
"""Given one of our NF types, the name of that NF."""

_ACCEPT_PATCH: Headers = ((b"accept-patch", MERGE_PATCH),)


class ErrorHeaders:
    def __init__(self, apis: Sequence[Api], name: Namer | None) -> None:
        # A callback has no NF type of its own, and takes that of its service's first API.
        by_service = {api.service: api.nf_type for api in reversed(apis) if api.nf_type}
        self._first = next((api.nf_type for api in apis if api.nf_type), "")
        self._types = {
            api.name.encode(): api.nf_type or by_service.get(api.service, self._first)
            for api in apis
        }
        self._name = name if self._first else None

    def add(self, error: Response, request: Request | None) -> Response:
        """`Server` (clause 6.10.8.2) names the NF whose API the path begins with, or else our
        first. `Accept-Patch` is that of clause 5.2.7.2.
        """
        headers = error.headers
        if self._name:
            api_name = request.path[1:].partition(b"/")[0] if request else b""
            headers += ((b"server", self._name(self._types.get(api_name, self._first))),)
        if error.status == 415 and request and request.method == b"PATCH":
            headers += _ACCEPT_PATCH
        return Response(error.status, error.body, headers)
