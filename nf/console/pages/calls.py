"""The pages that show the peers of Rx and their sessions, and end sessions."""

import math
from dataclasses import fields

from aiohttp import web

from nf.admin.calls import Filters, select
from nf.base.errors import UserError
from nf.console.request import ROWS, PageRequest
from nf.ops.operations import as_problem
from nf.rx.procedures.operator.ending import NO_WORKER


async def show(request: PageRequest) -> web.Response:
    services, filters = request.services, _filters(request)
    found, error, status = None, "", 200
    try:
        found = await services.rx_search.page(
            await select(services, filters), ROWS, request["cursor"]
        )
    except UserError as refusal:
        error, status = str(refusal), as_problem(refusal).status
    return request.page(
        "calls",
        status,
        peers=await services.rx_status.health(),
        serving=bool(await services.rx_status.workers()),
        filters=filters,
        found=found,
        error=error,
        rows=ROWS,
    )


async def end(request: PageRequest) -> web.Response:
    """Shows or ends the sessions. `q` is the search on the UEs page, if that has led here."""
    services, filters = request.services, _filters(request)
    ended = await services.rx_ender.end(
        await select(services, filters),
        dry_run=not request.confirmed,
        audit=request.audit,
        began=_began(request),
    )
    if not request.confirmed:
        return request.page("end_calls", ended=ended, filters=filters, no_worker=NO_WORKER)
    done = "calls" if ended.count else "no-calls"
    if request["q"]:
        return request.redirect("/ues", q=request["q"], done=done)
    return request.redirect("/calls", done=done)


def _filters(request: PageRequest) -> Filters:
    """The filters in the query. A form also sends the fields that were left blank."""
    given = {field.name: request[field.name] for field in fields(Filters)}
    return Filters(**{name: value for name, value in given.items() if value.strip()})


def _began(request: PageRequest) -> float | None:
    """The time of the preview that is being confirmed."""
    if not request["began"]:
        return None
    try:
        began = float(request["began"])
    except ValueError:
        began = math.nan
    if not math.isfinite(began):
        raise UserError("began is not a time; open the preview again")
    return began
