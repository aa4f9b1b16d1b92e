"""The routes of Nbsf_Management that register, update, deregister and discover bindings."""

import functools
from collections.abc import Sequence
from typing import Generic

from nf.bsf.model import MbsSessionId, PcfForUeBinding, PcfMbsBinding
from nf.bsf.procedures.discovery import Discovery
from nf.bsf.procedures.insertion import Stored
from nf.bsf.procedures.registry import Registry
from nf.bsf.rules import documents, terms
from nf.bsf.rules.choice import AmbiguousError
from nf.bsf.rules.kinds import Kind, M, identities
from nf.bsf.rules.matching import Parameters, parse_query
from nf.bsf.rules.record import Binding, is_id
from nf.bsf.rules.sessions import SessionKind
from nf.bsf.rules.terms import Term
from nf.bsf.rules.ue import note_binding
from nf.bsf.settings import Dialect
from nf.bsf.store.bindings import BindingStore
from nf.events.model import Event, Failure, Ue
from nf.sbi.body import parse_json
from nf.sbi.message import (
    JSON_HEADERS,
    MERGE_PATCH,
    NO_CONTENT,
    PATCH_TYPES,
    Request,
    Response,
    json_response,
)
from nf.sbi.problem import Problem, incorrect_query, missing_query, too_large
from nf.sbi.query import query_dict, query_json, query_model
from nf.sbi.routing import Handler, Route
from nf.store.errors import OutageError
from nf.store.failover.held import HeldError
from nf.store.steps import Steps, meeting_point

ROOT = "/nbsf-management/v1"

_PCF = ("PCF",)
# A P-CSCF and a 5G DDNMF are AFs with NF types of their own, and a DRA asks on behalf of one.
_DISCOVERERS = ("AF", "NEF", "NWDAF", "TSCTSF", "MBSF", "PCF", "PCSCF", "5G_DDNMF", "DRA")

_AMPERSAND = ord("&")
# A query for a bare address has too short a way to gain from stopping here.
_SEVERAL_PARAMETERS = meeting_point(b"discovery with several parameters")

_NOT_FOUND = Problem(404, "BINDING_INFORMATION_NOT_FOUND", "there is no such binding").response()


class Collection(Generic[M]):
    """The routes of one kind of binding. `noun` is their operation names' suffix in metrics."""

    def __init__(self, path: str, noun: str, registry: Registry[M], dialect: Dialect) -> None:
        self._path = path
        self._noun = noun
        self._registry = registry
        self._dialect = dialect

    def routes(self, discover: Handler) -> list[Route]:
        path, one, noun = self._path, f"{self._path}/{{bindingId}}", self._noun
        strict = self._dialect == "strict"
        patch_types = (MERGE_PATCH,) if strict else PATCH_TYPES
        # free5GC's SMF looks for the PCF that its UE already has.
        readers = _DISCOVERERS if strict else (*_DISCOVERERS, "SMF")
        routes = [
            Route("GET", path, f"discover{noun}", discover, consumers=readers),
            Route("POST", path, f"register{noun}", self._register, consumers=_PCF),
            Route("PATCH", one, f"update{noun}", self._update, patch_types, consumers=_PCF),
            Route("DELETE", one, f"deregister{noun}", self._deregister, consumers=_PCF),
        ]
        if self._dialect == "interop":
            routes.append(Route("GET", one, f"read{noun}", self._read, consumers=readers))
        return routes

    async def _read(self, request: Request) -> Response:
        name, read = request.params[0], self._registry.bindings.despite_outage
        binding = await read(lambda source: source.get(name.encode())) if is_id(name) else None
        return json_response(binding.record.body) if binding else _NOT_FOUND

    def _register(self, request: Request) -> Steps[Response]:
        try:
            return self._created(request, (yield from self._registry.register(_body(request))))
        except HeldError as held:
            held.to_answer = functools.partial(self._created, request)
            raise

    def _created(self, request: Request, stored: Stored) -> Response:
        request.event = Event(stored[1], stored[0])
        location = f"{request.api_root}{ROOT}{self._path}/".encode() + stored[0]
        return Response(201, stored[1], (*JSON_HEADERS, (b"location", location)))

    async def _update(self, request: Request) -> Response:
        def found(body: bytes) -> None:
            request.event = Event(body, name.encode())

        patch, name = parse_json(_body(request)), request.params[0]
        binding = await self._registry.update(name.encode(), patch, found) if is_id(name) else None
        if not binding:
            return _NOT_FOUND
        event = request.event or Event()
        # An address that the patch has taken away is still one by which this is looked for.
        event.ue = Ue()
        for body in (event.binding, binding.record.body):
            note_binding(event.ue, body)
        event.binding = binding.record.body
        return json_response(binding.record.body)

    def _deregister(self, request: Request) -> Steps[Response]:
        if not is_id(name := request.params[0]):
            return _NOT_FOUND
        try:
            return _deregistered(request, (yield from self._registry.deregister(name.encode())))
        except HeldError as held:
            held.to_answer = functools.partial(_deregistered, request)
            raise


def _deregistered(request: Request, body: bytes) -> Response:
    request.event = Event(body, request.params[0].encode())
    return NO_CONTENT if body else _NOT_FOUND


def _body(request: Request) -> bytes:
    # Twice the stored size leaves room for indentation.
    if len(request.body) > 2 * documents.MAX_BYTES:
        raise too_large(documents.MAX_BYTES)
    return request.body


def session_discovery(discovery: Discovery, dialect: Dialect) -> Handler:
    nothing = _NOT_FOUND if dialect == "early-r15" else NO_CONTENT
    kind = SessionKind()

    def discover(request: Request) -> Steps[Response]:
        if _AMPERSAND in request.query:
            yield _SEVERAL_PARAMETERS
        query = parse_query(request.query, dialect)
        try:
            try:
                matches = yield from discovery.matches(query)
            except OutageError as outage:
                matches = yield from discovery.despite(outage, query)
            found = discovery.answer(query, matches)
        except AmbiguousError as error:
            raise _ambiguous(error.advice.sentence()) from None
        if not found:
            miss = discovery.miss_of(query)
            request.event = Event(failed=True, reason=miss.reason, detail=miss.why)
            return nothing
        if query.features is None:
            return Response(200, found, JSON_HEADERS)
        return json_response(documents.for_features(kind, found, query.features))

    return discover


def ue_discovery(bindings: BindingStore[PcfForUeBinding]) -> Handler:
    async def matches(
        term: Term, gpsi: str, source: BindingStore[PcfForUeBinding]
    ) -> list[Binding[PcfForUeBinding]]:
        return [each for each in await source.find(term) if gpsi in ("", each.model.gpsi)]

    async def discover(request: Request) -> Response:
        wanted = query_model(query_dict(request.query), Parameters)
        if not (asked := identities(wanted.supi, wanted.gpsi)):
            raise missing_query("supi", "give supi or gpsi")
        found = await bindings.despite_outage(functools.partial(matches, asked[0], wanted.gpsi))
        return _listing(request, bindings.kind, found, wanted.supp_feat)

    return discover


def mbs_discovery(bindings: BindingStore[PcfMbsBinding]) -> Handler:
    name = "mbs-session-id"

    async def matches(
        asked: list[Term], source: BindingStore[PcfMbsBinding]
    ) -> list[Binding[PcfMbsBinding]]:
        return [*{each.id: each for term in asked for each in await source.find(term)}.values()]

    async def discover(request: Request) -> Response:
        parameters = query_dict(request.query)
        if name not in parameters:
            raise missing_query(name)
        session = query_json(name, parameters[name], MbsSessionId, mandatory=True)
        try:
            asked = terms.mbs_session(session)
        except ValueError as error:
            raise incorrect_query(name, str(error), mandatory=True) from None
        # Here alone the OpenAPI makes supp-feat JSON, so it comes in quotes.
        unquoted = {name: value.strip('"') for name, value in parameters.items()}
        features = query_model(unquoted, Parameters).supp_feat
        found = await bindings.despite_outage(functools.partial(matches, asked))
        if len(found) > 1:
            raise _ambiguous("several bindings match: give only one of tmgi and ssm")
        return _listing(request, bindings.kind, found, features)

    return discover


def _ambiguous(detail: str) -> Problem:
    return Problem(400, "MULTIPLE_BINDING_INFO_FOUND", detail, failure=Failure.SEVERAL_BINDINGS)


def _listing(
    request: Request, kind: Kind[M], found: Sequence[Binding[M]], features: str | None
) -> Response:
    """A response with the bindings as a JSON array.

    If the consumer has listed its `features`, the members of other features are left out.
    """
    if not found:
        request.event = Event(failed=True, reason=Failure.NO_BINDING, detail="no binding matches")
    bodies = [binding.record.body for binding in found]
    if features is not None:
        bodies = [documents.for_features(kind, body, features) for body in bodies]
    return json_response(b"[%b]" % b",".join(bodies))
