"""The request that a console page is given, and the headers that every response carries."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from aiohttp import BodyPartReader, web
from aiohttp.http_exceptions import HttpProcessingError

from nf.base.errors import UserError
from nf.console.rendering import link, render
from nf.ops.access import Role
from nf.ops.audit import Audit
from nf.ops.requests import MAX_UPLOAD_BYTES, UPLOAD_SECONDS, who
from nf.sbi.problem import malformed, too_slow
from nf.services import Services

ROWS = 50
"""The number of rows on one page of a list."""

SAFE_HEADERS = {
    "content-security-policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self';"
        " connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'"
    ),
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cross-origin-resource-policy": "same-origin",
    "cache-control": "no-store",
}
# A file that is carried from its preview to its confirmation may have grown by a third.
_MAX_FORM_BYTES = MAX_UPLOAD_BYTES * 3 // 2


class Field(NamedTuple):
    data: bytes = b""
    filename: str = ""


@dataclass(slots=True)
class PageRequest:
    """One request for a page, with methods that make the response.

    `request["name"]` is the value of a query parameter, or "" if it is absent.
    """

    services: Services
    incoming: web.Request
    query: dict[str, str]
    role: Role | None = None
    signed_in: bool = False

    def __getitem__(self, parameter: str) -> str:
        return self.query.get(parameter, "")

    @property
    def confirmed(self) -> bool:
        """Whether this is a POST. A page previews its change on GET, and makes it on POST."""
        return self.incoming.method == "POST"

    @property
    def seen(self) -> str | None:
        """What the confirmed preview has shown. A preview itself is tied to nothing."""
        return self.query.get("seen") if self.confirmed else None

    @property
    def audit(self) -> Audit:
        return Audit(self.services.store, "console", who(self.incoming, self.signed_in))

    def page(self, template: str, status: int = 200, **values: Any) -> web.Response:
        section = self.incoming.path.split("/")[1]
        html = render(template, request=self, section=section, **values)
        return web.Response(
            status=status, text=html, content_type="text/html", headers=SAFE_HEADERS
        )

    def redirect(self, path: str, /, **query: str) -> web.Response:
        return web.Response(status=303, headers={**SAFE_HEADERS, "location": link(path, **query)})

    async def form(self) -> dict[str, Field]:
        """Reads a multipart/form-data body. Unlike aiohttp's reader, it needs no temporary file."""
        try:
            async with asyncio.timeout(UPLOAD_SECONDS):
                return await self._fields()
        except TimeoutError:
            raise too_slow(UPLOAD_SECONDS) from None
        except (AssertionError, KeyError, ValueError, RuntimeError, OSError, HttpProcessingError):
            raise malformed("the form is cut short or wrongly framed") from None

    async def _fields(self) -> dict[str, Field]:
        fields, room = dict[str, Field](), _MAX_FORM_BYTES
        async for part in await self.incoming.multipart():
            if not isinstance(part, BodyPartReader) or len(fields) > 16:
                raise ValueError
            data = bytearray()
            while chunk := await part.read_chunk(1 << 16):
                data += chunk
                room -= len(chunk)
                if room < 0 or (part.filename and len(data) > MAX_UPLOAD_BYTES):
                    limit = f"the limit of {MAX_UPLOAD_BYTES >> 20} MiB"
                    raise UserError(f"the file is over {limit}; nf pfd apply takes larger ones")
            fields[part.name or ""] = Field(bytes(data), part.filename or "")
        return fields


Page = Callable[[PageRequest], Awaitable[web.StreamResponse]]
