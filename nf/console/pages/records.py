"""The pages that list the subscribers, end a subscription, and list the audit record."""

from collections import Counter

from aiohttp import web

from nf.admin.subscribers import delete_subscribers, list_subscribers, seen_of
from nf.base.errors import NotFoundError
from nf.base.paging import page_of
from nf.console.request import ROWS, PageRequest
from nf.ops.audit import KEPT, read_audit, read_drops
from nf.services import SERVICES

_MOST_FOLLOWED = 5000
"""Each reading lists every subscriber, so a page of more than these does not refresh itself."""
_DROPS_SHOWN = 5
_DROPS_SECONDS = 24 * 3600


async def subscribers(request: PageRequest) -> web.Response:
    service = request["service"] if request["service"] in SERVICES else None
    rows = await list_subscribers(request.services, service, failing=False)
    matching = [row for row in rows if row.matches(request["q"])]
    drops = await read_drops(request.services.store, _DROPS_SHOWN + 1, _DROPS_SECONDS)
    return request.page(
        "subscribers",
        service=service,
        found=page_of(matching, lambda row: row.sort_key, ROWS, request["cursor"]),
        matching=len(matching),
        states=Counter(row.state if row.active else "off" for row in rows),
        oldest=max((row.waiting_seconds or 0 for row in rows), default=0),
        drops=drops[:_DROPS_SHOWN],
        more_drops=len(drops) > _DROPS_SHOWN,
        follows=len(rows) <= _MOST_FOLLOWED,
    )


async def unsubscribe(request: PageRequest) -> web.Response:
    dry_run = not request.confirmed
    rows = await delete_subscribers(
        request.services, [request["id"]], dry_run=dry_run, audit=request.audit, seen=request.seen
    )
    if not rows[0].active:
        raise NotFoundError("the warnings of this policy are already off, so nothing was changed")
    if dry_run:
        return request.page("unsubscribe", rows=rows, seen=seen_of(rows))
    return request.redirect("/subscribers", done="subscription")


async def audit(request: PageRequest) -> web.Response:
    found = await read_audit(request.services.store, ROWS, request["cursor"])
    return request.page("audit", found=found, kept=KEPT)
