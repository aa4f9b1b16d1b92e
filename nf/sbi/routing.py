"""APIs and their routes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from nf.sbi.message import JSON, Request, Response
from nf.sbi.problem import Problem
from nf.store.client import Store
from nf.store.steps import Work, complete

Handler = Callable[[Request], Work[Response]]
"""A coroutine function, or where speed matters a generator of steps."""


@dataclass(frozen=True, slots=True)
class Route:
    method: str
    path: str
    """Below the API's root; a `{name}` segment arrives in `Request.params`."""
    operation: str
    """The metrics label, in snake_case."""
    handler: Handler
    consumes: tuple[bytes, ...] = (JSON,)
    """Media types of the body, for POST, PUT and PATCH."""
    consumers: tuple[str, ...] = ()
    """The NF types that the specification lets call it; empty for any."""


@dataclass(frozen=True, slots=True)
class Api:
    service: str
    """The metrics label."""
    root: str
    """Such as `/nbsf-management/v1`."""
    routes: Sequence[Route]
    scope: str = ""
    """The OAuth2 scope. An API without one (a callback) must authenticate callers by itself."""
    nf_type: str = ""
    """The audience of its tokens, and the profile that lists it at the NRF."""

    @property
    def name(self) -> str:
        """Such as `nbsf-management`."""
        return self.root.split("/")[1]


def confirming(api: Api, store: Store, key: bytes) -> Api:
    """A write that no replica confirmed gets 503. Its retry finds it done and writes nothing, so
    the answer ("no such resource", "see this one") must wait for the replicas of `key` instead.
    """

    def confirmed(handler: Handler) -> Handler:
        async def handle(request: Request) -> Response:
            try:
                response = await complete(handler(request))
            except Problem as problem:
                response = problem.response()
            await store.confirm(key)
            return response

        return handle

    routes = [
        r if r.method == "GET" else replace(r, handler=confirmed(r.handler)) for r in api.routes
    ]
    return replace(api, routes=routes)
