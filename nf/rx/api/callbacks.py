"""A PCF's callbacks for a translated session. A secret in their URI authenticates the PCF."""

import functools
import re
from collections.abc import Awaitable

from nf.diameter.message import DiameterError
from nf.events.model import Event
from nf.rx import model
from nf.rx.procedures.n5.reports import EventReporter
from nf.rx.procedures.n5.sessions import CALLBACK_ROOT, TranslatedSessions
from nf.rx.rules.lifecycle import session_id
from nf.rx.rules.n5.bodies import EventsNotification, TerminationInfo
from nf.sbi.body import convert, parse_json, without_empty_lists
from nf.sbi.message import NO_CONTENT, Request, Response
from nf.sbi.problem import RETRY_AFTER, Problem
from nf.sbi.routing import Api, Route
from nf.store.errors import OutageError
from nf.store.failover.held import HeldError, HeldWrites

_is_name = re.compile(r"[0-9a-f]{32}").fullmatch


def callback_api(sessions: TranslatedSessions, reporter: EventReporter, held: HeldWrites) -> Api:
    async def find(request: Request) -> tuple[bytes, model.Route]:
        name, secret = request.params
        if not (_is_name(name) and (found := await sessions.find(name.encode(), secret))):
            raise Problem(404, "RESOURCE_CONTEXT_NOT_FOUND", "no session has this callback")
        request.event = Event(ue=found.ue, session=session_id(found), pcf=found.pcf_name)
        return name.encode(), found

    async def terminate(request: Request) -> Response:
        try:
            return await take_termination(request)
        except OutageError as outage:
            attempt = functools.partial(take_termination, request)
            size = len(request.body)
            raise HeldError(outage, held.add(attempt, outage, size=size or 1)) from None

    async def take_termination(request: Request) -> Response:
        found = await find(request)
        # Open5GS sends no body.
        info = convert(parse_json(request.body or b"{}"), TerminationInfo)
        return await _response_after(reporter.terminate(*found, info))

    async def notify(request: Request) -> Response:
        found = await find(request)
        notification = convert(without_empty_lists(parse_json(request.body)), EventsNotification)
        return await _response_after(reporter.notify(*found, notification))

    async def either(request: Request) -> Response:
        """free5GC posts both kinds to the bare `notifUri`, so only the body tells them apart."""
        body = parse_json(request.body)
        ends = isinstance(body, dict) and "evNotifs" not in body and "termCause" in body
        return await (terminate if ends else notify)(request)

    routes = [
        Route("POST", "/{session}/{secret}/terminate", "terminate", terminate, consumes=()),
        Route("POST", "/{session}/{secret}/notify", "notify", notify),
        Route("POST", "/{session}/{secret}", "callback", either),
    ]
    return Api("rx", CALLBACK_ROOT, routes)


async def _response_after(reporting: Awaitable[None]) -> Response:
    """Waits for a report to the AF, and gives 204, or 503 if the AF cannot be reached."""
    try:
        await reporting
    except DiameterError as error:
        raise Problem(
            503, "SYSTEM_FAILURE", str(error), headers=RETRY_AFTER, failure=error.failure
        ) from None
    return NO_CONTENT
