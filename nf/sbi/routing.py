"""How a service declares its APIs and their routes.

Two rules that several APIs add to their routes are here too: answers wait for Redis's replicas,
and an AF of TS 29.122 may use only its own paths.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import msgspec

from nf.events.model import Event
from nf.sbi.body import explain
from nf.sbi.message import JSON, Request, Response
from nf.sbi.problem import Problem, malformed
from nf.sbi.types import Identifier
from nf.store.client import Store
from nf.store.errors import after_writing
from nf.store.steps import Work, complete

Handler = Callable[[Request], Work[Response]]
"""A coroutine function, or where speed matters a generator of steps."""


@dataclass(frozen=True, slots=True)
class Route:
    """One operation of an API: a method and a path, and the handler that answers them."""

    method: str
    path: str
    """The path below the API's root. A `{name}` segment arrives in `Request.params`."""
    operation: str
    """The metrics label, in snake_case."""
    handler: Handler
    consumes: tuple[bytes, ...] = (JSON,)
    """Media types of the body, for POST, PUT and PATCH."""
    consumers: tuple[str, ...] = ()
    """The NF types that the specification lets call it; empty for any."""
    reads: bool = False
    """Whether it only reads, though it is no GET."""


@dataclass(frozen=True, slots=True)
class Api:
    """The routes under one root, and what an access token needs to call them."""

    service: str
    """The metrics label."""
    root: str
    """The start of every path, such as `/nbsf-management/v1`."""
    routes: Sequence[Route]
    scope: str = ""
    """The OAuth2 scope. An API without one (a callback) must authenticate callers by itself."""
    nf_type: str = ""
    """The audience of its tokens, and the profile that lists it at the NRF."""
    describe: Callable[[Request, Response, Event], None] | None = None
    """Names the UE in the event of a request that has failed or is traced, handled or not."""

    @property
    def name(self) -> str:
        """The API's name in its root, such as `nbsf-management`."""
        return self.root.split("/")[1]


def confirming(api: Api, store: Store, key: bytes) -> Api:
    """A copy of the API whose answers, other than to a read, wait for Redis's replicas.

    All of the API's data must be in the slot of `key`.

    Even a request that writes nothing waits. A write that no replica confirmed gets 503, and its
    retry finds the work done and writes nothing. The retry's answer ("no such resource", "see this
    one") must still be true after a failover.
    """

    def confirmed(handler: Handler) -> Handler:
        async def handle(request: Request) -> Response:
            try:
                response = await complete(handler(request))
            except Problem as problem:
                response = problem.response()
            with after_writing():
                await store.confirm(key)
            return response

        return handle

    routes = [
        r if r.method == "GET" or r.reads else replace(r, handler=confirmed(r.handler))
        for r in api.routes
    ]
    return replace(api, routes=routes)


def check_scs_as(request: Request) -> None:
    """Raises a Problem unless the `scsAsId` that begins the path is a valid identifier.

    If access tokens are checked, it must also be the `sub` of the AF's token.
    """
    scs_as_id = request.params[0]
    if request.claims is not None and request.claims.get("sub") != scs_as_id:
        raise Problem(403, "", "the access token was issued to another SCS/AS")
    try:
        msgspec.convert(scs_as_id, Identifier)
    except msgspec.ValidationError as error:
        raise malformed(f"scsAsId: {explain(error)[1]}") from None
