"""A PCF that has only N5. It keeps application sessions in memory, and sets up no bearer."""

import asyncio
import secrets
import socket
from collections.abc import Callable

from msgspec import field

from nf.http.dispatch import Dispatcher
from nf.http.server import serving
from nf.http.settings import OverloadSettings, ServerSettings
from nf.rx.model import Json
from nf.rx.procedures.n5.pcfs import STAND_IN
from nf.rx.rules.n5.targets import SCOPE
from nf.sbi.body import convert, merge_patch, parse_json
from nf.sbi.message import MERGE_PATCH, NO_CONTENT, Request, Response, json_response
from nf.sbi.problem import Problem, busy
from nf.sbi.routing import Api, Route
from nf.sbi.types import Model, Text

_ROOT = f"/{SCOPE}/v1"
_MOST_SESSIONS = 10_000


class _Medium(Model):
    med_type: Text = "OTHER"
    f_status: Text = ""


class _Service(Model):
    ue_ipv4: Text = ""
    ue_ipv6: Text = ""
    med_components: dict[str, _Medium] = field(default_factory=dict)


class _Context(Model):
    """As much of an AppSessionContext as a line tells."""

    asc_req_data: _Service


class Pcf:
    """Accepts every session, unless it `refuses` all. `say` gets a line for each change."""

    def __init__(self, say: Callable[[str], None], *, refuses: bool = False) -> None:
        self._say = say
        self._refuses = refuses
        self._sessions: dict[str, Json] = {}
        routes = [
            Route("POST", "/app-sessions", "create", self._create),
            Route("GET", "/app-sessions/{id}", "read", self._read),
            Route("PATCH", "/app-sessions/{id}", "update", self._update, consumes=(MERGE_PATCH,)),
            Route("POST", "/app-sessions/{id}/delete", "delete", self._delete, consumes=()),
        ]
        self.api = Api("pcf", _ROOT, routes)

    async def serve(self, listener: socket.socket) -> None:
        """Serves until it is cancelled."""
        settings = ServerSettings(drain_timeout=0.1)
        dispatcher = Dispatcher([self.api], OverloadSettings(), settings.max_uri_bytes)
        async with serving(listener, dispatcher, settings):
            await asyncio.Event().wait()

    async def _create(self, request: Request) -> Response:
        about = _described(context := parse_json(request.body))
        if self._refuses:
            self._say(f"Refused a session {about}")
            why = "nf rx pcf has --refuse"
            raise Problem(403, "REQUESTED_SERVICE_NOT_AUTHORIZED", why, headers=(STAND_IN,))
        if len(self._sessions) >= _MOST_SESSIONS:
            raise busy(f"nf rx pcf keeps at most {_MOST_SESSIONS:,} sessions")
        # A counter would give the same URIs out again after a restart.
        self._sessions[name := secrets.token_hex(6)] = context
        self._say(f"Accepted session {name} {about}")
        uri = f"{request.api_root}{_ROOT}/app-sessions/{name}"
        response = json_response(context, 201, location=uri)
        response.headers += (STAND_IN,)
        return response

    async def _read(self, request: Request) -> Response:
        return json_response(self._session(request))

    async def _update(self, request: Request) -> Response:
        before, patch = self._session(request), parse_json(request.body)
        if isinstance(patch, dict):
            # For free5GC's sake, nf repeats the members beside `ascReqData`.
            patch = {"ascReqData": patch.get("ascReqData", {})}
        about = _described(context := merge_patch(before, patch))
        self._sessions[name := request.params[0]] = context
        self._say(f"Changed session {name} {about}")
        return NO_CONTENT

    async def _delete(self, request: Request) -> Response:
        self._session(request)
        del self._sessions[name := request.params[0]]
        self._say(f"Ended session {name}")
        return NO_CONTENT

    def _session(self, request: Request) -> Json:
        if not (context := self._sessions.get(request.params[0])):
            raise Problem(404, "APPLICATION_SESSION_CONTEXT_NOT_FOUND", "no session has this id")
        return context


def _described(context: object) -> str:
    """A session's UE and media. Raises a Problem if this is no AppSessionContext."""
    service = convert(context, _Context).asc_req_data
    live = [each for each in service.med_components.values() if each.f_status != "REMOVED"]
    media = ", ".join(each.med_type.lower() for each in live) or "no media"
    return f"for {service.ue_ipv4 or service.ue_ipv6 or 'a UE'}: {media}"
