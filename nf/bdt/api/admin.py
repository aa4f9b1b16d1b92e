"""The admin API's operations on policies, capacity and degradations."""

from typing import Annotated, Any

import msgspec
from aiohttp import web
from msgspec import Meta

from nf.base.errors import UserError
from nf.base.paging import Page, page_of
from nf.base.words import id_in
from nf.bdt.api.requests import tolerated
from nf.bdt.model.data_types import DegradationRequest
from nf.bdt.procedures.degradations import DegradationEffect, Degradations
from nf.bdt.procedures.forecast import ConsequenceDocument
from nf.bdt.procedures.load import Capacity, LoadDocument, TooFarError, window_between
from nf.bdt.procedures.plan import PlanInForce, PlanReport
from nf.bdt.procedures.policies import Policies, page_of_policies
from nf.bdt.procedures.views import PolicyDocument
from nf.bdt.rules.conditions import Degradation
from nf.bdt.store.keys import LEDGER
from nf.ops.audit import Audit
from nf.ops.operations import ROOT, Confirming, OperationInput, Operations, Paged
from nf.ops.requests import created, json_response
from nf.sbi.body import convert, parse_json
from nf.sbi.problem import incorrect

_Area = Annotated[str, Meta(description="Only this area.")]


class PolicyQuery(Paged, kw_only=True):
    asp: Annotated[str | None, Meta(description="Only this provider's.")] = None
    overbooked: Annotated[bool, Meta(description="Only those that no longer fit.")] = False


class PlanQuery(OperationInput, kw_only=True):
    area: _Area = ""


class LoadQuery(Paged, kw_only=True):
    area: _Area = ""
    start: Annotated[str, Meta(description="RFC 3339, or from now: 2h.")] = "now"
    stop: Annotated[str, Meta(description="By default, after the last booking.")] = ""


class DeletedPolicy(PolicyDocument, kw_only=True):
    """A policy that is deleted. A dry run adds what its freed capacity would mean for others."""

    consequences: list[ConsequenceDocument] | None = None
    seen: str = ""


class AreaLoad(msgspec.Struct):
    area: str
    rows: list[LoadDocument]


class Forecast(msgspec.Struct):
    """The areas that a degradation lowers, the policies that would not fit after the change, and
    whom the change would warn.
    """

    areas: list[str]
    overbooked: list[PolicyDocument]
    consequences: list[ConsequenceDocument]
    seen: str

    @classmethod
    async def of(cls, effect: DegradationEffect) -> "Forecast":
        forecast = await effect.forecast()
        overbooked = [each.document() for each in forecast.overbooked]
        return cls(effect.placed.areas, overbooked, forecast.documents(), forecast.seen)


def operations(
    policies: Policies, plan: PlanInForce, capacity: Capacity, degradations: Degradations
) -> Operations:
    found = Operations()

    @found.get("/bdt/policies")
    async def list_policies(query: PolicyQuery) -> Page[PolicyDocument]:
        """List the policies, earliest first."""
        wanted = (p for p in await policies.all(query.asp) if p.overbooked or not query.overbooked)
        page = page_of_policies(wanted, query.limit, query.cursor)
        return Page([each.document() for each in page.items], page.next)

    @found.get("/bdt/policies/{policy}")
    async def get_policy(policy: str) -> PolicyDocument:
        """Show one policy."""
        return (await policies.get(policy)).document()

    @found.delete("/bdt/policies/{policy}", confirm=LEDGER)
    async def delete_policy(policy: str, query: Confirming, audit: Audit) -> DeletedPolicy:
        """Delete one policy, and free its capacity. Its NEF or AF is not told."""
        done = await policies.delete([policy], dry_run=query.dry_run, audit=audit, seen=query.seen)
        answer = DeletedPolicy(**msgspec.structs.asdict(done.policies[0].document()))
        if forecast := done.forecast:
            answer.consequences, answer.seen = forecast.documents(), forecast.seen
        return answer

    @found.get("/bdt/plan")
    async def get_plan(query: PlanQuery) -> PlanReport:
        """Show the plan in force."""
        return await plan.report([query.area] if query.area else [])

    @found.get("/bdt/load")
    async def list_load(query: LoadQuery) -> Page[AreaLoad]:
        """List each area's booked and available capacity over time."""
        window = window_between(query.start, query.stop or "1d")
        names = [query.area] if query.area else await plan.area_names()
        page = page_of(names, str, query.limit, query.cursor)
        try:
            report = await capacity.load(page.items, window, open_ended=not query.stop)
        except TooFarError as error:
            raise UserError(f"start and stop {error}") from None
        rows = (AreaLoad(name, [r.document() for r in report.areas[name]]) for name in page.items)
        return Page(list(rows), page.next)

    found += _on_degradations(degradations)
    return found


def _on_degradations(degradations: Degradations) -> Operations:
    found, every = Operations(), "/bdt/degradations"

    @found.post(
        every,
        answers={201: Degradation, 200: Forecast},
        read_body=_read,
        lenient=True,
        confirm=LEDGER,
    )
    async def create_degradation(
        body: DegradationRequest, query: Confirming, audit: Audit, request: web.Request
    ) -> web.Response:
        """Lower the capacity for a time, and warn the bookings that no longer fit.

        If an equal degradation is there already, the answer is that one, and nothing is added.
        With neither `areas` nor `nwAreaInfo`, every area is degraded. With `seen`, the answer is
        also 409 if any degradation has been deleted since the dry run.
        """
        effect = await degradations.add(body, dry_run=query.dry_run, audit=audit, seen=query.seen)
        if query.dry_run:
            return json_response(await Forecast.of(effect))
        added = effect.placed.degradation
        return created(request, f"{ROOT}{every}/{added.id}", added)

    @found.get(every, lenient=True)
    async def list_degradations() -> list[Degradation]:
        """List the degradations, earliest first. There are at most 1,000, and they come at once."""
        return [each.degradation for each in await degradations.all()]

    @found.get(every + "/{degradation}", lenient=True)
    async def get_degradation(degradation: str) -> Degradation:
        """Show one degradation."""
        return (await degradations.get(id_in(degradation))).degradation

    @found.delete(
        every + "/{degradation}",
        answers={204: type(None), 200: Forecast},
        lenient=True,
        confirm=LEDGER,
    )
    async def delete_degradation(degradation: str, query: Confirming, audit: Audit) -> web.Response:
        """Give the capacity back."""
        effect = await degradations.delete(
            id_in(degradation), dry_run=query.dry_run, audit=audit, seen=query.seen
        )
        if query.dry_run:
            return json_response(await Forecast.of(effect))
        return web.Response(status=204)

    return found


def _read(body: bytes) -> DegradationRequest:
    """Decodes a degradation, and refuses unknown members: a typo would degrade the wrong areas."""
    given = parse_json(body)
    understood = tolerated(given)
    if isinstance(given, dict) and given.get("areas") == [] and "nwAreaInfo" in given:
        del understood["areas"]
    wanted = convert(understood, DegradationRequest)
    _refuse_unknown(given, wanted, "")
    return wanted


def _refuse_unknown(given: Any, understood: Any, pointer: str) -> None:
    if isinstance(given, list):
        for index, item in enumerate(given):
            _refuse_unknown(item, understood[index], f"{pointer}/{index}")
    elif isinstance(given, dict):
        known = {field.encode_name: field.name for field in msgspec.structs.fields(understood)}
        for name, value in given.items():
            if name not in known:
                raise incorrect(f"{pointer}/{name}", "is not a known member", mandatory=False)
            _refuse_unknown(value, getattr(understood, known[name]), f"{pointer}/{name}")
