"""APIs and their routes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from nf.sbi.message import JSON, Request, Response
from nf.store.steps import Work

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
