"""Finding the route that a request names."""

from collections.abc import Iterable

from nf.http import metrics
from nf.sbi.message import Request
from nf.sbi.problem import Problem, malformed
from nf.sbi.query import unescape
from nf.sbi.routing import Api, Route


class Endpoint:
    """A route with its metrics and all else that dispatch needs, worked out once."""

    __slots__ = ("answers_json", "api", "consumes", "handler", "latency", "name", "statuses")

    def __init__(self, api: Api, route: Route) -> None:
        self.api = api
        self.name = f"{api.service}.{route.operation}"
        self.handler = route.handler
        self.consumes = route.consumes if route.method in ("POST", "PUT", "PATCH") else ()
        # Accept is not checked for deletions and callbacks, whose only response body is a problem.
        # Open5GS accepts nothing else there.
        self.answers_json = route.method != "DELETE" and bool(api.scope)
        self.statuses = metrics.REQUESTS.labels(api.service, route.operation)
        self.latency = metrics.LATENCY.labels(api.service, route.operation)


_Methods = dict[bytes, Endpoint]


class Router:
    """The endpoints of all APIs, by path and method."""

    def __init__(self, apis: Iterable[Api]) -> None:
        self._roots: list[bytes] = []
        self._fixed: dict[bytes, _Methods] = {}
        self._members: dict[bytes, _Methods] = {}
        """The routes whose only variable is the last segment, by the path before it."""
        # Other routes are keyed by the path's segments, with None for each variable. A shape is
        # the positions of a path's variables, and shapes are listed by the number of segments.
        self._templates: dict[tuple[bytes | None, ...], _Methods] = {}
        self._shapes: dict[int, list[tuple[int, ...]]] = {}
        for api in apis:
            self._roots.append(f"{api.root}/".encode())
            for route in api.routes:
                self._methods(api.root + route.path)[route.method.encode()] = Endpoint(api, route)

    def _methods(self, path: str) -> _Methods:
        """The table in which a route with this path is to be entered."""
        if "{" not in path:
            return self._fixed.setdefault(path.encode(), {})
        collection = path.rpartition("/")[0]
        if "{" not in collection:
            return self._members.setdefault(collection.encode(), {})
        template = tuple(None if s.startswith("{") else s.encode() for s in path.split("/"))
        shape = tuple(i for i, segment in enumerate(template) if segment is None)
        shapes = self._shapes.setdefault(len(template), [])
        if shape not in shapes:
            shapes.append(shape)
        return self._templates.setdefault(template, {})

    def resolve(self, request: Request) -> Endpoint:
        """Returns a request's endpoint and fills in `request.params`, or raises a Problem."""
        methods = self._fixed.get(request.path) or self._match(request)
        if endpoint := methods.get(request.method):
            return endpoint
        raise not_allowed(methods)

    def _match(self, request: Request) -> _Methods:
        collection, _, name = request.path.rpartition(b"/")
        try:
            if name and (methods := self._members.get(collection)):
                request.params = (unescape(name),)
                return methods
            segments = request.path.split(b"/")
            for shape in self._shapes.get(len(segments), ()):
                template: list[bytes | None] = [*segments]
                for i in shape:
                    template[i] = None
                if methods := self._templates.get(tuple(template)):
                    request.params = tuple([unescape(segments[i]) for i in shape])
                    if all(request.params):
                        return methods
        except ValueError:
            raise undecodable_path() from None
        raise not_found(request.path, self._roots)


def not_allowed(methods: Iterable[bytes]) -> Problem:
    """The 405 of a resource that has only these methods."""
    allow = b", ".join(sorted(methods))
    detail = f"this resource allows {allow.decode()}"
    return Problem(405, "METHOD_NOT_ALLOWED", detail, headers=((b"allow", allow),))


def not_found(path: bytes, roots: Iterable[bytes]) -> Problem:
    """The 404 for a path that no route has, or a 400 for another version of an API in `roots`."""
    for root in roots:
        name = root[: root.index(b"/", 1) + 1]
        if path.startswith(name + b"v") and not (path + b"/").startswith(root):
            return Problem(400, "INVALID_API", f"this API is served at {root.decode()}")
    return Problem(404, "RESOURCE_URI_STRUCTURE_NOT_FOUND", "no resource has this path")


def undecodable_path() -> Problem:
    return malformed("the path is not percent-encoded UTF-8")
