"""The operator's degradations, on the ops port."""

import logging
from typing import Any

import msgspec

from nf.bdt.api.bodies import tolerated
from nf.bdt.model.degradation import DegradationRequest
from nf.bdt.procedures.degradations import Degradations
from nf.sbi.body import convert, parse_json
from nf.sbi.message import NO_CONTENT, Request, Response, json_response
from nf.sbi.problem import Problem, incorrect
from nf.sbi.routing import Api, Route

log = logging.getLogger(__name__)

_ROOT = "/admin/v1/bdt"


def admin_api(degradations: Degradations) -> Api:
    async def create(request: Request) -> Response:
        degradation = (await degradations.add(_read_request(request.body))).degradation
        log.info("degradation added", extra={"degradation": degradation.id})
        location = f"{request.api_root}{_ROOT}/degradations/{degradation.id}"
        return json_response(degradation, 201, location=location)

    async def read_all(request: Request) -> Response:
        return json_response([each.degradation for each in await degradations.all()])

    async def read(request: Request) -> Response:
        for each in await degradations.all():
            if each.degradation.id == request.params[0]:
                return json_response(each.degradation)
        raise _not_found()

    async def delete(request: Request) -> Response:
        if not await degradations.delete(request.params[0]):
            raise _not_found()
        log.info("degradation deleted", extra={"degradation": request.params[0]})
        return NO_CONTENT

    routes = [
        Route("POST", "/degradations", "create_degradation", create),
        Route("GET", "/degradations", "list_degradations", read_all),
        Route("GET", "/degradations/{id}", "get_degradation", read),
        Route("DELETE", "/degradations/{id}", "delete_degradation", delete),
    ]
    return Api("admin", _ROOT, routes)


def _read_request(body: bytes) -> DegradationRequest:
    """Unknown members are refused at any depth: a misspelt one would degrade the wrong areas."""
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


def _not_found() -> Problem:
    return Problem(404, "", "no degradation has this id")
