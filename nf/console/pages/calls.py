"""The pages that show calls, live and past, and the peers of Rx, and that end sessions."""

import math
from dataclasses import fields, replace
from datetime import UTC
from time import process_time
from typing import Any

from aiohttp import web

from nf.admin.calls import Filters, select
from nf.admin.history import call_search, notices_if_off, wanted_calls
from nf.base import clock
from nf.base.errors import NotFoundError, UserError
from nf.base.pasted import pasted
from nf.console.pages.ues import CHEAP_SECONDS
from nf.console.request import ROWS, PageRequest
from nf.history.call_documents import call_document
from nf.history.calls import Call
from nf.history.diagram import arrows_of
from nf.history.documents import document, written
from nf.history.reasons import explanation_of
from nf.ops.operations import as_problem
from nf.ops.times import parse_past, parse_period
from nf.rx.procedures.operator.ending import NO_WORKER

_RECENT_CALLS = 15
_MOST_ARROWS = 400
_MOST_OTHERS = 20


async def show(request: PageRequest) -> web.Response:
    services, filters, began = request.services, _filters(request), process_time()
    found, error, status = None, "", 200
    past, past_error = dict[str, Any](), ""
    try:
        found = await services.rx_search.page(
            await select(services, filters), ROWS, request["cursor"]
        )
    except UserError as refusal:
        error, status = str(refusal), as_problem(refusal).status
    try:
        # A search of the live sessions goes through many pages, which need no history.
        past = {} if request["cursor"] else await _past(request, filters)
    except UserError as refusal:
        past_error, status = str(refusal), as_problem(refusal).status
    if past and (past["recent"].items or past["reasons"].items):
        # The filters may name a peer that only the history still knows.
        status = 200
    searching = bool(found and found.next and len(found.items) < ROWS)
    return request.page(
        "calls",
        status,
        peers=await services.rx_status.health(),
        serving=bool(await services.rx_status.workers()),
        filters=filters,
        found=found,
        error=error,
        past=past,
        past_error=past_error,
        follows=not (searching or request["cursor"]) and process_time() - began < CHEAP_SECONDS,
        searching=searching,
    )


async def call(request: PageRequest) -> web.Response:
    """Shows the call that has a Session-Id. If several have had it, `time` says which."""
    began = process_time()
    calls = await call_search(request.services).of_session(request["session"])
    if not calls:
        notices = notices_if_off(request.services)
        raise NotFoundError("; ".join(["the history has no call with this Session-Id", *notices]))
    shown = _call_at(calls, request["time"])
    arrows = arrows_of(shown)
    return request.page(
        "call",
        call=call_document(shown),
        has_start=shown.has_start,
        explanation=explanation_of(shown.reason) if shown.reason else None,
        arrows=[(written(arrow.time), arrow) for arrow in arrows[-_MOST_ARROWS:]],
        left_out=max(0, len(arrows) - _MOST_ARROWS),
        events=[document("", event) for event in shown.events[-_MOST_ARROWS:]],
        others=[call_document(each) for each in calls[:_MOST_OTHERS] if each is not shown],
        follows=process_time() - began < CHEAP_SECONDS,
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


async def _past(request: PageRequest, filters: Filters) -> dict[str, Any]:
    """The reasons and the recent calls. Unless a period or a call is named, they cover a day."""
    since, until = pasted(request["since"]), pasted(request["until"])
    since = since or ("" if until or filters.session else "24h")
    period = parse_period(since, until, zone=UTC)
    services, errors = request.services, bool(request["errors"])
    wanted = await wanted_calls(services, filters, period, request["reason"], errors=errors)
    search = call_search(services)
    recent = await search.page(wanted, _RECENT_CALLS, request["older"])
    reasons = await search.reasons(replace(wanted, reason=""))
    notices = dict.fromkeys([*notices_if_off(services), *recent.notices, *reasons.notices])
    return {"since": since, "recent": recent, "reasons": reasons, "notices": list(notices)}


def _call_at(calls: list[Call], time: str) -> Call:
    """The call that has the event nearest to a time. The clock may have been set since the link."""
    if not time:
        return calls[0]
    meant = clock.from_wall(parse_past("time", pasted(time), UTC))
    return min(calls, key=lambda each: min(abs(event.time - meant) for event in each.events))


def _filters(request: PageRequest) -> Filters:
    """The filters in the query. A form also sends the fields that were left blank."""
    given = {field.name: request[field.name] for field in fields(Filters)}
    return Filters(**{name: value for name, value in given.items() if pasted(value)})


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
