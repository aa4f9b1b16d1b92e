"""The pages that find bindings, show all that is known of a UE, and delete a binding."""

from dataclasses import replace
from time import process_time
from typing import Any

from aiohttp import web

from nf.admin.calls import Filters, select
from nf.admin.history import notices_if_off, timeline
from nf.admin.ues import MOST_BINDINGS, interpretations, look_up, subscriptions_of
from nf.bsf.procedures.operator.criteria import Criteria, CriterionError
from nf.console.request import ROWS, PageRequest

CHEAP_SECONDS = 0.5
"""A page that takes more of the processor's time to read is not read again by itself."""
_EVENTS = 25


async def show(request: PageRequest) -> web.Response:
    services, began = request.services, process_time()
    try:
        wanted, found = await look_up(services, request["q"], ROWS, request["cursor"])
        ue = await _ue(request, wanted if found.items else None) if wanted.names_ue else None
    except CriterionError as error:
        return request.page("ues", 400, error=str(error))
    is_one_binding = request["q"].strip() and not wanted.selective
    return request.page(
        "ues",
        error="",
        wanted=ue["wanted"] if ue else wanted,
        found=found,
        ue=ue,
        stored=sum((await services.bsf.status.bindings()).values()),
        rows=ROWS,
        follows=bool(ue or is_one_binding) and process_time() - began < CHEAP_SECONDS,
    )


async def _ue(request: PageRequest, bound: Criteria | None) -> dict[str, Any]:
    """All that is known of the UE. `bound` are the criteria that have found its binding."""
    services, text = request.services, request["q"]
    wanted, events = await timeline(services, text, bound, _EVENTS, request["older"])
    events.notices += notices_if_off(services)
    names = {"address": wanted.address, "supi": wanted.supi, "gpsi": wanted.gpsi}
    traced = dict(names)
    if not bound and wanted.address is None:
        # Until a binding tells, a number may be a SUPI or a GPSI.
        for each in interpretations(text):
            traced |= {"supi": each.supi or traced["supi"], "gpsi": each.gpsi or traced["gpsi"]}
    # A call may outlive its binding, and is then listed under the SUPI that the timeline has.
    likely = {event.supi or event.gpsi for event in events.items} - {""}
    selection = await select(services, Filters(**names), likely)
    bindings = await services.bsf.search.of_ue(wanted, MOST_BINDINGS)
    asked = replace(wanted, dnn=request["dnn"] or None, ip_domain=request["ipDomain"] or None)
    return {
        "wanted": wanted,
        "names": names,
        "traced": traced,
        "events": events,
        "sessions": await services.rx_search.page(selection, ROWS, ""),
        "subscriptions": await subscriptions_of(services, wanted, bindings),
        "verdict": await services.bsf.explainer.of_criteria(asked),
    }


async def delete(request: PageRequest) -> web.Response:
    removal, dry_run = request.services.bsf.removal, not request.confirmed
    removed = await removal.delete(
        [request["id"]], dry_run=dry_run, audit=request.audit, seen=request.seen
    )
    if dry_run:
        return request.page("delete_binding", bindings=removed.bindings, seen=removed.seen)
    return request.redirect("/ues", q=request["q"], done="binding")
