"""The pages that add or delete a degradation, and that delete a BDT policy.

Each shows what its change would do. The confirmation carries the fingerprint of that, and if the
change would by then do something else, the page is shown again.
"""

import contextlib
import re
import time

from aiohttp import web

from nf.base.confirmations import OvertakenError
from nf.base.errors import NotFoundError, UserError
from nf.bdt.model.data_types import DegradationRequest, TimeWindow
from nf.bdt.model.places import parse_places
from nf.bdt.model.timeline import Window
from nf.console.local_times import LocalTimes
from nf.console.request import PageRequest
from nf.sbi.problem import Problem

_FIELDS = ("in", "tais", "percent", "start", "stop")


async def degrade(request: PageRequest) -> web.Response:
    """Shows the form, or previews or adds the degradation that it describes."""
    if request["edit"] or not any(request[name] for name in _FIELDS):
        return await _form(request, "")
    try:
        return await _degrade(request)
    except Problem as problem:
        if problem.status >= 500:
            raise
        subject = "the window " if problem.param == "/timeWindow" else ""
        return await _form(request, subject + problem.detail)
    except UserError as error:
        return await _form(request, str(error))


async def restore(request: PageRequest) -> web.Response:
    """Deletes a degradation (a temporary reduction of capacity), which gives the capacity back."""
    delete, audit = request.services.bdt.degradations.delete, request.audit
    try:
        if request.confirmed:
            with contextlib.suppress(OvertakenError):
                await delete(request["id"], dry_run=False, audit=audit, seen=request["seen"])
                return request.redirect("/transfers", done="restored")
        effect = await delete(request["id"], dry_run=True, audit=audit)
    except NotFoundError:
        return request.redirect("/transfers", done="no-degradation")
    return await _preview(request, "restore", effect=effect, forecast=await effect.forecast())


async def delete(request: PageRequest) -> web.Response:
    policies, ids, audit = request.services.bdt.policies, [request["id"]], request.audit
    try:
        if request.confirmed:
            with contextlib.suppress(OvertakenError):
                await policies.delete(ids, dry_run=False, audit=audit, seen=request["seen"])
                return request.redirect("/transfers", done="policy")
        deletion = await policies.delete(ids, dry_run=True, audit=audit)
    except NotFoundError:
        return request.redirect("/transfers", done="no-policy")
    return await _preview(
        request, "delete_policy", policies=deletion.policies, forecast=deletion.forecast
    )


async def _degrade(request: PageRequest) -> web.Response:
    add, audit = request.services.bdt.degradations.add, request.audit
    typed = {name: request[name] for name in _FIELDS}
    wanted = _wanted(request, await _times(request))
    window = wanted.time_window
    fixed = typed | {"from": window.start_time, "until": window.stop_time}
    if not (request.confirmed or request["from"]):
        # Back loads this address again. With `now` in it, that would be another degradation.
        return request.redirect("/transfers/degrade", **fixed)
    if request.confirmed:
        with contextlib.suppress(OvertakenError):
            effect = await add(wanted, dry_run=False, audit=audit, seen=request["seen"])
            return request.redirect("/transfers", done="same" if effect.repeated else "degraded")
    effect = await add(wanted, dry_run=True, audit=audit)
    forecast = await effect.forecast()
    return await _preview(
        request, "degrade", effect=effect, forecast=forecast, typed=typed, fixed=fixed
    )


def _wanted(request: PageRequest, times: LocalTimes) -> DegradationRequest:
    try:
        percent = float(request["percent"].strip().removesuffix("%"))
    except ValueError:
        percent = -1
    if not 0 <= percent <= 100:
        raise UserError("the capacity left must be from 0 to 100 percent")
    try:
        places = parse_places(re.findall(r"[^\s,;]+", request["tais"]), (), (), ())
    except ValueError as error:
        raise UserError(str(error)) from None
    start = times.parse("the start", request["from"] or request["start"] or "now", int(time.time()))
    stop = times.parse("the end", request["until"] or request["stop"], start)
    if stop <= start:
        raise UserError(f"the end, {times(stop)}, must be later than the start, {times(start)}")
    areas = tuple(dict.fromkeys(re.findall(r"[^\s,;]+", request["in"])))
    return DegradationRequest(TimeWindow.of(Window(start, stop)), percent / 100, places, areas)


async def _form(request: PageRequest, error: str) -> web.Response:
    areas, when = await request.services.bdt.plan.area_names(), await _times(request)
    return request.page(
        "degrade_form", 400 if error else 200, error=error, areas=areas, when=when, now=time.time()
    )


async def _preview(request: PageRequest, template: str, **values: object) -> web.Response:
    status = 409 if request.confirmed else 200
    return request.page(template, status, when=await _times(request), now=time.time(), **values)


async def _times(request: PageRequest) -> LocalTimes:
    return LocalTimes(await request.services.bdt.plan.zone())
