"""The admin API's operations. A handler's signature says how it is called and documented.

    @operations.get("/things/{name}")
    async def get_thing(name: str, query: Wanted) -> Thing:
        "Show one thing."

A handler may take the path's variables, `query`, `body` (a model, or bytes for a file), `audit` and
`request`. What it returns is sent as JSON with 200, unless it is a Response.
"""

import functools
import re
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, get_type_hints

import msgspec
from msgspec import Meta

from nf.base.errors import NotFoundError, UnavailableError, UserError
from nf.ops.access import who
from nf.ops.audit import Audit
from nf.sbi.body import decode, explain
from nf.sbi.message import JSON, Request, Response, json_response
from nf.sbi.problem import Problem, incorrect_query, invalid_query, malformed
from nf.sbi.query import parameters, query_dict
from nf.sbi.routing import Api, Route
from nf.store.client import Store

ROOT = "/admin/v1"
MAX_UPLOAD_BYTES = 16 << 20
UPLOAD_SECONDS = 60

Handler = Callable[..., Awaitable[Any]]
Limit = Annotated[int, Meta(ge=1, le=1000, description="The most items on the page.")]
Cursor = Annotated[str, Meta(description="The `next` of the page before.")]


class Given(msgspec.Struct, rename="camel", kw_only=True, forbid_unknown_fields=True):
    pass


class Paged(Given, kw_only=True):
    limit: Limit = 100
    cursor: Cursor = ""


class Changing(Given, kw_only=True):
    dry_run: Annotated[bool, Meta(description="Answer with what would change.")] = False


@dataclass(frozen=True)
class Operation:
    method: str
    path: str
    handler: Handler
    answers: Mapping[int, Any] | None = None
    """For a handler that makes its own Response: the type of the body for each status."""
    read_body: Callable[[bytes], Any] | None = None
    lenient: bool = False
    """It ignores an unknown query parameter, unless that looks misspelt."""

    @functools.cached_property
    def types(self) -> dict[str, Any]:
        return get_type_hints(self.handler)

    @functools.cached_property
    def variables(self) -> list[str]:
        return re.findall(r"{(\w+)}", self.path)

    @property
    def takes_file(self) -> bool:
        return self.types.get("body") is bytes

    def route(self, store: Store) -> Route:
        async def handle(request: Request) -> Response:
            try:
                result = await self.handler(**self._arguments(request, store))
            except UserError as error:
                raise as_problem(error) from None
            return result if isinstance(result, Response) else json_response(result)

        consumes = (JSON,) if "body" in self.types and not self.takes_file else ()
        return Route(self.method, self.path, self.handler.__name__, handle, consumes)

    def _arguments(self, request: Request, store: Store) -> dict[str, Any]:
        types, peer = self.types, request.caller
        offered: dict[str, Any] = dict(zip(self.variables, request.params, strict=True))
        offered["query"] = self._query(request, types.get("query", Given))
        offered["audit"] = Audit(store, "admin-api", who(peer, request.claims is not None))
        offered["request"] = request
        if self.takes_file:
            offered["body"] = request.body
        elif "body" in types:
            read = self.read_body or functools.partial(decode, kind=types["body"])
            offered["body"] = read(request.body)
        elif request.body.strip() not in (b"", b"{}") and not self.lenient:
            # It might be the `dryRun` that was meant to go in the query.
            raise malformed("this operation takes no body")
        return {name: value for name, value in offered.items() if name in types}

    def _query(self, request: Request, kind: type[Given]) -> Given:
        known, given = kind.__struct_encode_fields__, query_dict(request.query)
        parameters(request, *known)
        if (unknown := given.keys() - known) and not self.lenient:
            reason = f"is unknown; this operation takes {', '.join(known) or 'no parameter'}"
            raise invalid_query(min(unknown), reason)
        try:
            return msgspec.convert({n: given[n] for n in known if n in given}, kind, strict=False)
        except msgspec.ValidationError as error:
            pointer, reason = explain(error)
            raise incorrect_query(pointer[1:], reason) from None


class Operations(list[Operation]):
    def __init__(self) -> None:
        self.get, self.post, self.delete = (
            functools.partial(self._add, method) for method in ("GET", "POST", "DELETE")
        )

    def api(self, store: Store) -> Api:
        return Api("admin", ROOT, [operation.route(store) for operation in self])

    def _add(self, method: str, path: str, **options: Any) -> Callable[[Handler], None]:
        return lambda handler: self.append(Operation(method, path, handler, **options))


def as_problem(error: UserError) -> Problem:
    """A message of several lines, such as a file's, is also given as `errors`."""
    status = 404 if isinstance(error, NotFoundError) else 400
    status = 503 if isinstance(error, UnavailableError) else status
    lines = str(error).split("\n")
    return Problem(status, "", lines[0], members={"errors": lines} if lines[1:] else None)
