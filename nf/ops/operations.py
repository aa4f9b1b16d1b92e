"""The admin API's operations. A handler's signature says how it is called and documented.

    @operations.get("/things/{name}")
    async def get_thing(name: str, query: Wanted) -> Thing:
        "Show one thing."

A handler may take the path's variables, `query`, `body` (a model, or bytes for a file), `audit` and
aiohttp's `request`. `audit` is an `Audit`, which records a change under the sender's name. What the
handler returns is sent as JSON with 200, unless it is aiohttp's Response.
"""

import functools
import re
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, get_type_hints

import msgspec
from aiohttp import web
from msgspec import Meta

from nf.base.confirmations import OvertakenError
from nf.base.errors import NotFoundError, UnavailableError, UserError
from nf.http.dispatch import check_content
from nf.http.router import undecodable_path
from nf.ops.audit import Audit
from nf.ops.requests import header_fields, json_response, raw_target
from nf.sbi.body import decode, explain
from nf.sbi.message import JSON
from nf.sbi.problem import Problem, incorrect_query, invalid_query, malformed
from nf.sbi.query import parameters, query_dict, unescape

ROOT = "/admin/v1"

AUDIT = web.RequestKey("audit", Audit)
BODY = web.RequestKey("body", bytes)
"""The middleware leaves these two on a request, for its operation."""

Handler = Callable[..., Awaitable[Any]]
Limit = Annotated[int, Meta(ge=1, le=1000, description="The most items on the page.")]
Cursor = Annotated[str, Meta(description="The `next` of the page before.")]


class OperationInput(msgspec.Struct, rename="camel", kw_only=True, forbid_unknown_fields=True):
    """The base of an operation's query or body. An unknown member is refused.

    The exception is a `lenient` operation, which ignores unknown query parameters.
    """


class Paged(OperationInput, kw_only=True):
    """The query of an operation that answers with one page of a list."""

    limit: Limit = 100
    cursor: Cursor = ""


class Changing(OperationInput, kw_only=True):
    """The query of an operation that changes something."""

    dry_run: Annotated[bool, Meta(description="Answer with what would change.")] = False


class Confirming(Changing, kw_only=True):
    """The query of a change that can be tied to its dry run, whose answer has the member `seen`."""

    seen: Annotated[
        str | None, Meta(description="The `seen` of a dry run. If the effect is now another: 409.")
    ] = None


@dataclass(frozen=True)
class Operation:
    """One method on one path below `ROOT`, with the typed function that handles it."""

    method: str
    path: str
    handler: Handler
    answers: Mapping[int, Any] | None = None
    """The type of the body for each status, if the handler makes its own Response."""
    read_body: Callable[[bytes], Any] | None = None
    lenient: bool = False
    """Whether to ignore a needless body, and unknown query parameters that do not look misspelt."""
    confirm: bytes = b""
    """A Redis key. The answer waits until Redis's replicas hold what the handler read from it."""

    @property
    def name(self) -> str:
        """The operation's name in the metrics and in the OpenAPI document."""
        return self.handler.__name__

    @functools.cached_property
    def types(self) -> dict[str, Any]:
        return get_type_hints(self.handler)

    @functools.cached_property
    def variables(self) -> list[str]:
        return re.findall(r"{(\w+)}", self.path)

    @property
    def takes_file(self) -> bool:
        return self.types.get("body") is bytes

    async def call(self, request: web.Request) -> web.Response:
        """Calls the handler with the arguments that its signature names, and sends its result."""
        try:
            result = await self.handler(**self._arguments(request))
        except (UserError, Problem) as error:
            await self._confirm(request)
            raise as_problem(error) if isinstance(error, UserError) else error from None
        await self._confirm(request)
        return result if isinstance(result, web.Response) else json_response(result)

    async def _confirm(self, request: web.Request) -> None:
        if self.confirm:
            await request[AUDIT].store.confirm(self.confirm)

    def _arguments(self, request: web.Request) -> dict[str, Any]:
        types, body, (path, query) = self.types, request[BODY], raw_target(request)
        offered: dict[str, Any] = {
            **self._variables_in(path),
            "audit": request[AUDIT],
            "request": request,
        }
        if "body" in types and not self.takes_file:
            check_content(header_fields(request), body, (JSON,))
        offered["query"] = self._query(query, types.get("query", OperationInput))
        if self.takes_file:
            offered["body"] = body
        elif "body" in types:
            read = self.read_body or functools.partial(decode, kind=types["body"])
            offered["body"] = read(body)
        elif body.strip() not in (b"", b"{}") and not self.lenient:
            # It might be the `dryRun` that was meant to go in the query.
            raise malformed("this operation takes no body")
        return {name: value for name, value in offered.items() if name in types}

    def _variables_in(self, path: bytes) -> dict[str, str]:
        segments = zip((ROOT + self.path).split("/"), path.split(b"/"), strict=True)
        try:
            return {name[1:-1]: unescape(value) for name, value in segments if "{" in name}
        except ValueError:
            raise undecodable_path() from None

    def _query(self, query: bytes, kind: type[OperationInput]) -> OperationInput:
        known, given = kind.__struct_encode_fields__, query_dict(query)
        parameters(query, *known)
        if (unknown := given.keys() - known) and not self.lenient:
            reason = f"is unknown; this operation takes {', '.join(known) or 'no parameter'}"
            raise invalid_query(min(unknown), reason)
        try:
            return msgspec.convert({n: given[n] for n in known if n in given}, kind, strict=False)
        except msgspec.ValidationError as error:
            pointer, reason = explain(error)
            raise incorrect_query(pointer[1:], reason) from None


class Operations(list[Operation]):
    """A list of operations, to which the decorators `get`, `post` and `delete` add."""

    def __init__(self) -> None:
        self.get, self.post, self.delete = (
            functools.partial(self._add, method) for method in ("GET", "POST", "DELETE")
        )

    def _add(self, method: str, path: str, **options: Any) -> Callable[[Handler], None]:
        return lambda handler: self.append(Operation(method, path, handler, **options))


def as_problem(error: UserError) -> Problem:
    """Converts a UserError to a Problem. A message of several lines is also given as `errors`."""
    status = 404 if isinstance(error, NotFoundError) else 400
    status = 503 if isinstance(error, UnavailableError) else status
    status = 409 if isinstance(error, OvertakenError) else status
    lines = str(error).split("\n")
    return Problem(status, "", lines[0], members={"errors": lines} if lines[1:] else None)
