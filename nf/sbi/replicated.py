"""Answers that hold after a failover, for an API whose keys share one slot."""

from dataclasses import replace

from nf.sbi.message import Request, Response
from nf.sbi.problem import Problem
from nf.sbi.routing import Api, Handler
from nf.store.client import Store
from nf.store.steps import complete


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
