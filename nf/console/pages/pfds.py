"""The pages that search, show, export and delete PFD applications."""

import contextlib
import re

from aiohttp import web

from nf.base.confirmations import OvertakenError
from nf.base.errors import UserError
from nf.base.paging import Page, unknown_cursor
from nf.console.request import ROWS, SAFE_HEADERS, PageRequest
from nf.pfd.files.formats import MEDIA_TYPES

_RULES = 500
"""The number of rules on one page of an application."""


async def show(request: PageRequest) -> web.Response:
    catalogue = request.services.pfd.catalogue
    found = await catalogue.search(request["q"], ROWS, request["cursor"])
    return request.page("pfds", found=found, stored=await catalogue.count())


async def application(request: PageRequest) -> web.Response:
    entry = await request.services.pfd.catalogue.application(request["id"])
    if not re.fullmatch("[0-9]{0,9}", request["cursor"]):
        raise unknown_cursor()
    rules, start = entry.matching(request["q"]), int(request["cursor"] or 0)
    end = start + _RULES
    return request.page(
        "application",
        entry=entry,
        matches=len(rules),
        found=Page(rules[start:end], str(end) if end < len(rules) else None),
    )


async def export(request: PageRequest) -> web.Response:
    if (kind := request["format"]) not in MEDIA_TYPES:
        raise UserError(f"the format must be one of {', '.join(MEDIA_TYPES)}")
    stem = re.sub(r"[^A-Za-z0-9]+", "-", f"pfds {request['id'][:64]}").rstrip("-")
    headers = {
        "content-type": MEDIA_TYPES[kind],
        "content-disposition": f'attachment; filename="{stem}.{kind}"',
    }
    body = await request.services.pfd.catalogue.export(
        kind, request["id"], bom=bool(request["bom"])
    )
    return web.Response(body=body, headers=SAFE_HEADERS | headers)


async def delete(request: PageRequest) -> web.Response:
    """Removes an application if it is still as it was shown. Otherwise it shows the application."""
    catalogue, names, audit = request.services.pfd.catalogue, [request["id"]], request.audit
    if request.confirmed:
        with contextlib.suppress(OvertakenError):
            await catalogue.delete(names, dry_run=False, audit=audit, seen=request["seen"])
            return request.redirect("/pfds", done="application")
    plan = await catalogue.delete(names, dry_run=True, audit=audit)
    status = 409 if request.confirmed else 200
    return request.page("delete_application", status, change=plan.changes[0], seen=plan.seen)
