"""Finding a UE, and all that is known of it."""

from dataclasses import replace

from aiohttp import web

from nf.admin.ues import look_up, ue_details
from nf.bsf.procedures.operator.criteria import CriterionError
from nf.console.request import ROWS, Visit


async def show(visit: Visit) -> web.Response:
    services = visit.services
    try:
        wanted, found = await look_up(services, visit["q"], ROWS, visit["cursor"])
    except CriterionError as error:
        return visit.page("ues", 400, error=str(error))
    ue = verdict = None
    if wanted.names_ue:
        is_whole = not (visit["cursor"] or found.next)
        ue = await ue_details(services, wanted, found.items if is_whole else None)
        asked = replace(wanted, dnn=visit["dnn"] or None, ip_domain=visit["ipDomain"] or None)
        verdict = await services.bsf.explainer.of_criteria(asked)
    stored = sum((await services.bsf.status.bindings()).values())
    return visit.page(
        "ues",
        error="",
        wanted=wanted,
        found=found,
        ue=ue,
        verdict=verdict,
        stored=stored,
        rows=ROWS,
    )


async def delete(visit: Visit) -> web.Response:
    removal, dry_run = visit.services.bsf.removal, not visit.confirmed
    removed = await removal.delete([visit["id"]], dry_run=dry_run, audit=visit.audit)
    if dry_run:
        return visit.page("delete_binding", bindings=removed.bindings)
    return visit.redirect("/ues", q=visit["q"], done="binding")
