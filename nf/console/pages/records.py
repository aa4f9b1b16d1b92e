"""The pages that list the subscribers, end a subscription, and list the audit record."""

from collections import Counter

from aiohttp import web

from nf.admin.subscribers import delete_subscribers, list_subscribers
from nf.base.paging import page_of
from nf.console.request import ROWS, PageRequest
from nf.ops.audit import KEPT, read_audit
from nf.services import SERVICES


async def subscribers(request: PageRequest) -> web.Response:
    service = request["service"] if request["service"] in SERVICES else None
    rows = await list_subscribers(request.services, service, failing=False)
    return request.page(
        "subscribers",
        found=page_of(rows, lambda row: row.sort_key, ROWS, request["cursor"]),
        states=Counter(row.state for row in rows),
        oldest=max((row.waiting_seconds or 0 for row in rows), default=0),
    )


async def unsubscribe(request: PageRequest) -> web.Response:
    dry_run = not request.confirmed
    rows = await delete_subscribers(
        request.services, [request["id"]], dry_run=dry_run, audit=request.audit
    )
    if dry_run:
        return request.page("unsubscribe", rows=rows)
    return request.redirect("/subscribers", done="subscription")


async def audit(request: PageRequest) -> web.Response:
    found = await read_audit(request.services.store, ROWS, request["cursor"])
    return request.page("audit", found=found, kept=KEPT)
