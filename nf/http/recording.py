"""Completing the event of an HTTP request with what only its dispatcher knows."""

import logging
from collections.abc import Sequence
from time import monotonic

from nf.events.model import GPSI_TYPES, SUPI_TYPES, Event, Ue
from nf.events.recorder import Recorder
from nf.http.router import Endpoint
from nf.sbi.message import Request, Response
from nf.sbi.problem import failure_for, refusal_in
from nf.sbi.routing import Api

log = logging.getLogger(__name__)


class Recording:
    """Writes the event of a request that has been answered."""

    def __init__(self, apis: Sequence[Api], recorder: Recorder) -> None:
        self.recorder = recorder
        self._apis = apis

    def answered(
        self, request: Request, response: Response, endpoint: Endpoint | None, started: float
    ) -> None:
        """`endpoint` is None if no route has the request's path and method."""
        if not self.recorder.wants_events:
            return
        event, headers, now = request.event, request.headers, monotonic()
        if endpoint and event is not None and event.binding and response.status < 400:
            event.operation = endpoint.name
        elif not (event := self._completed(request, response, endpoint)):
            return
        event.result, event.seconds = response.status, now - started
        event.peer = request.caller if b"x-forwarded-for" in headers else request.origin.peer
        if b"user-agent" in headers:
            event.agent = headers[b"user-agent"][:64]
        if b"traceparent" in headers:
            event.traceparent = headers[b"traceparent"][:128]
        if b"3gpp-sbi-correlation-info" in headers:
            event.correlation = headers[b"3gpp-sbi-correlation-info"][:512]
        self.recorder.write(event, now)

    def late(self, request: Request, endpoint: Endpoint, response: Response) -> None:
        """Records the change of a binding, if any, that a request has made after its refusal."""
        if response.status < 400 and (made := request.event) and made.binding:
            event = Event(made.binding, made.binding_id, ue=made.ue, kind="change", reason="held")
            event.operation = endpoint.name
            event.detail = "it has taken effect, after its peer was told that it had failed"
            self.recorder.write(event)

    def unreadable(self, response: Response) -> None:
        """Writes the event of a request that was refused before all its headers had arrived."""
        self.recorder.write(
            _refused(Event(operation="unreadable", result=response.status), response)
        )

    def _completed(
        self, request: Request, response: Response, endpoint: Endpoint | None
    ) -> Event | None:
        """The event of a request that is no plain change of a binding, if it is wanted."""
        event = request.event or Event()
        has_failed = event.failed or response.status >= 400
        if has_failed and not event.session and self.recorder.skips_failure():
            return None
        # The rest of a callback's path is a secret.
        path = b"/".join(request.path.split(b"/")[:4])
        asked = (request.method + b" " + path).decode(errors="replace")[:100]
        event.operation = endpoint.name if endpoint else asked
        try:
            for api in [endpoint.api] if endpoint else self._apis:
                if api.describe:
                    api.describe(request, response, event)
        except Exception:
            log.exception("a request could not be described")
        if not (event.binding or (event.ue and event.ue.name)):
            event.ue = _correlated(request.headers.get(b"3gpp-sbi-correlation-info", b"")[:512])
        return _refused(event, response) if response.status >= 400 else event


def _refused(event: Event, response: Response) -> Event:
    event.failed, event.detail = True, event.detail or refusal_in(response)
    event.reason = event.reason or response.failure or failure_for(response.status)
    return event


def _correlated(header: bytes) -> Ue:
    """The UE that `3gpp-Sbi-Correlation-Info` names (TS 29.500 clause 5.2.3.3.4)."""
    names = header.decode(errors="replace").replace(";", " ").replace(",", " ").split()
    supi, gpsi = (next((n for n in names if n.startswith(t)), "") for t in (SUPI_TYPES, GPSI_TYPES))
    return Ue(supi, gpsi)
