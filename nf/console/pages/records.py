"""The subscribers, and the audit record."""

from collections import Counter
from collections.abc import Sequence

from aiohttp import web

from nf.admin.subscribers import delete_subscribers, list_subscribers
from nf.base.paging import page_of
from nf.console.request import ROWS, Visit
from nf.ops.audit import KEPT, read_audit
from nf.services import SERVICES


async def subscribers(visit: Visit) -> web.Response:
    names: Sequence[str] = [visit["service"]] if visit["service"] in SERVICES else SERVICES
    rows = await list_subscribers(visit.services, names, failing=False)
    return visit.page(
        "subscribers",
        found=page_of(rows, lambda row: row.place, ROWS, visit["cursor"]),
        states=Counter(row.state for row in rows),
        oldest=max((row.waiting_seconds or 0 for row in rows), default=0),
    )


async def unsubscribe(visit: Visit) -> web.Response:
    dry_run = not visit.confirmed
    rows = await delete_subscribers(
        visit.services, SERVICES, [visit["id"]], dry_run=dry_run, audit=visit.audit
    )
    if dry_run:
        return visit.page("unsubscribe", rows=rows)
    return visit.redirect("/subscribers", done="subscription")


async def audit(visit: Visit) -> web.Response:
    found = await read_audit(visit.services.store, ROWS, visit["cursor"])
    return visit.page("audit", found=found, kept=KEPT)
