"""The pages that find bindings, show all that is known of a UE, and delete a binding."""

from dataclasses import replace

from aiohttp import web

from nf.admin.history import notices_if_off, timeline
from nf.admin.ues import look_up, ue_details
from nf.bsf.procedures.operator.criteria import CriterionError
from nf.console.request import ROWS, PageRequest
from nf.history.asking import pasted

_EVENTS = 25


async def show(request: PageRequest) -> web.Response:
    services, text = request.services, pasted(request["q"])
    try:
        wanted, found = await look_up(services, text, ROWS, request["cursor"])
    except CriterionError as error:
        return request.page("ues", 400, error=str(error))
    ue = verdict = events = None
    if wanted.names_ue:
        bound = wanted if found.items else None
        wanted, events = await timeline(services, text, bound, _EVENTS, request["older"])
        events.notices += notices_if_off(services)
        is_whole = not (request["cursor"] or found.next)
        ue = await ue_details(services, wanted, found.items if is_whole else None)
        asked = replace(wanted, dnn=request["dnn"] or None, ip_domain=request["ipDomain"] or None)
        verdict = await services.bsf.explainer.of_criteria(asked)
    stored = sum((await services.bsf.status.bindings()).values())
    return request.page(
        "ues",
        error="",
        wanted=wanted,
        found=found,
        ue=ue,
        events=events,
        verdict=verdict,
        stored=stored,
        rows=ROWS,
    )


async def delete(request: PageRequest) -> web.Response:
    removal, dry_run = request.services.bsf.removal, not request.confirmed
    removed = await removal.delete(
        [request["id"]], dry_run=dry_run, audit=request.audit, seen=request.seen
    )
    if dry_run:
        return request.page("delete_binding", bindings=removed.bindings, seen=removed.seen)
    return request.redirect("/ues", q=request["q"], done="binding")
