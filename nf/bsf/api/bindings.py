"""The routes of Nbsf_Management for bindings."""

from collections.abc import Sequence
from typing import Any, Generic

from nf.bsf import metrics
from nf.bsf.model import MbsSessionId, PcfForUeBinding, PcfMbsBinding
from nf.bsf.procedures.discovery import Discovery
from nf.bsf.procedures.registry import Registry
from nf.bsf.rules import documents, terms
from nf.bsf.rules.kinds import M, identities
from nf.bsf.rules.matching import Parameters, parse_query
from nf.bsf.rules.record import Binding, is_id
from nf.bsf.settings import Dialect
from nf.bsf.store.bindings import BindingStore
from nf.sbi.body import parse_json
from nf.sbi.message import (
    JSON,
    JSON_HEADERS,
    MERGE_PATCH,
    NO_CONTENT,
    Request,
    Response,
    json_response,
)
from nf.sbi.problem import Problem, incorrect_query, too_large
from nf.sbi.query import query_dict, query_json, query_model
from nf.sbi.routing import Handler, Route

ROOT = "/nbsf-management/v1"

_AMBIGUOUS = Problem(
    400, "MULTIPLE_BINDING_INFO_FOUND", "several bindings match: add ipDomain, snssai or dnn"
).response()
_NOT_FOUND = Problem(404, "BINDING_INFORMATION_NOT_FOUND", "there is no such binding").response()


class Collection(Generic[M]):
    """The four operations on one kind of binding. `noun` ends their names in metrics."""

    def __init__(self, path: str, noun: str, registry: Registry[M], dialect: Dialect) -> None:
        self._path = path
        self._noun = noun
        self._registry = registry
        # free5GC labels its merge patch as a JSON patch.
        lenient = (b"application/json-patch+json", JSON) if dialect == "interop" else ()
        self._patch_types = (MERGE_PATCH, *lenient)

    def routes(self, discover: Handler) -> list[Route]:
        one, noun = f"{self._path}/{{bindingId}}", self._noun
        return [
            Route("GET", self._path, f"discover{noun}", discover, inline=True),
            Route("POST", self._path, f"register{noun}", self._register, inline=True),
            Route("PATCH", one, f"update{noun}", self._update, self._patch_types),
            Route("DELETE", one, f"deregister{noun}", self._deregister, inline=True),
        ]

    async def _register(self, request: Request) -> Response:
        binding = await self._registry.register(_document(request))
        location = f"{request.api_root}{ROOT}{self._path}/{binding.id.decode()}"
        return json_response(binding.record.body, 201, location=location)

    async def _update(self, request: Request) -> Response:
        patch, name = _document(request), request.params[0]
        binding = await self._registry.update(name.encode(), patch) if is_id(name) else None
        return json_response(binding.record.body) if binding else _NOT_FOUND

    async def _deregister(self, request: Request) -> Response:
        name = request.params[0]
        found = is_id(name) and await self._registry.deregister(name.encode())
        return NO_CONTENT if found else _NOT_FOUND


def _document(request: Request) -> Any:
    # Twice the stored size leaves room for indentation.
    if len(request.body) > 2 * documents.MAX_BYTES:
        raise too_large(documents.MAX_BYTES)
    return parse_json(request.body)


def session_discovery(discovery: Discovery, dialect: Dialect) -> Handler:
    nothing = _NOT_FOUND if dialect == "early-r15" else NO_CONTENT

    async def discover(request: Request) -> Response:
        query = parse_query(query_dict(request.query), dialect)
        found, features = await discovery.bodies(query), query.features
        if len(found) != 1:
            metrics.OUTCOMES[query.kind]["ambiguous" if found else "miss"] += 1
            return _AMBIGUOUS if found else nothing
        metrics.OUTCOMES[query.kind]["hit"] += 1
        body = found[0] if features is None else documents.for_features(found[0], features)
        return Response(200, body, JSON_HEADERS)

    return discover


def ue_discovery(bindings: BindingStore[PcfForUeBinding]) -> Handler:
    async def discover(request: Request) -> Response:
        wanted = query_model(query_dict(request.query), Parameters)
        if not (asked := identities(wanted.supi, wanted.gpsi)):
            cause = "MANDATORY_QUERY_PARAM_MISSING"
            raise Problem(400, cause, "give supi or gpsi", param="query supi")
        found = await bindings.find(asked[0])
        return _listing([b for b in found if wanted.gpsi in ("", b.model.gpsi)], wanted.supp_feat)

    return discover


def mbs_discovery(bindings: BindingStore[PcfMbsBinding]) -> Handler:
    name = "mbs-session-id"

    async def discover(request: Request) -> Response:
        parameters = query_dict(request.query)
        if name not in parameters:
            cause = "MANDATORY_QUERY_PARAM_MISSING"
            raise Problem(400, cause, "is required", param=f"query {name}")
        session = query_json(name, parameters[name], MbsSessionId, mandatory=True)
        try:
            asked = terms.mbs_session(session)
        except ValueError as error:
            raise incorrect_query(name, str(error), mandatory=True) from None
        # Here alone the OpenAPI makes supp-feat JSON, so it comes in quotes.
        unquoted = {name: value.strip('"') for name, value in parameters.items()}
        features = query_model(unquoted, Parameters).supp_feat
        found = {binding.id: binding for term in asked for binding in await bindings.find(term)}
        return _listing(list(found.values()), features)

    return discover


def _listing(found: Sequence[Binding[M]], features: str | None) -> Response:
    bodies = [binding.record.body for binding in found]
    if features is not None:
        bodies = [documents.for_features(body, features) for body in bodies]
    return json_response(b"[%b]" % b",".join(bodies))
