"""A PCF that has only N5, and holds every request to the OpenAPI."""

import itertools

from loadtest.paths import APP_SESSIONS
from nf.sbi.body import merge_patch
from tests.support import contract
from tests.support.bindings import register
from tests.support.node import client
from tests.support.receiver import Receiver

FILE = "rel-19/TS29514_Npcf_PolicyAuthorization.yaml"
SESSIONS = APP_SESSIONS


class N5Pcf(Receiver):
    """`interfere(request)` may wait, and may give an answer in place of the usual one."""

    def __init__(self, **options):
        super().__init__(self._respond, **options)
        self.sessions = {}
        self.ids = itertools.count(1)
        self.interfere = None
        self.says = {}
        """The members that it adds to the AppSessionContext of each answer."""
        self._faults = []

    async def __aexit__(self, *_):
        await self.stop()
        assert not self._faults

    async def bind(self, http, **members):
        points = [{"ipv4Address": "127.0.0.1", "port": self.port}]
        return await register(http, **{"pcfFqdn": None, "pcfIpEndPoints": points, **members})

    @property
    def session(self):
        (only,) = self.sessions.values()
        return only

    @property
    def changes(self):
        """The requests, without those that only read."""
        return [each for each in self.requests if each.method != "GET"]

    async def restart(self):
        await self.stop()
        self.sessions, self.ids = {}, itertools.count(1)
        await self.start()

    async def terminate(self, cause="PDU_SESSION_TERMINATION"):
        (path,) = self.sessions
        body = {"termCause": cause, "resUri": self.url + path}
        contract.check_schema(FILE, "TerminationInfo", body)
        return await post(self.session["notifUri"] + "/terminate", json=body)

    async def notify(self, *events, **members):
        body = self._notification(events, members)
        return await post(self.session["evSubsc"]["notifUri"] + "/notify", json=body)

    async def _respond(self, request):
        if self.interfere and (answer := await self.interfere(request)):
            return answer
        try:
            return self.serve(request)
        except AssertionError as fault:
            self._faults.append(fault)
            return 400

    def serve(self, request):
        path = request.path.removesuffix("/delete")
        if path == SESSIONS:
            assert (request.method, request.headers["content-type"]) == ("POST", "application/json")
            contract.check_schema(FILE, "AppSessionContext", request.json)
            self.sessions[path := f"{SESSIONS}/{next(self.ids)}"] = request.json["ascReqData"]
            return 201, self._context(request.json), {"location": self.url + path}
        if path == f"{SESSIONS}/pcscf-restoration":
            contract.check_schema(FILE, "PcscfRestorationRequestData", request.json)
            return 204
        if path not in self.sessions:
            return 404, {"status": 404, "cause": "APPLICATION_SESSION_CONTEXT_NOT_FOUND"}
        if path != request.path:
            assert request.method == "POST"
            if request.body:
                contract.check_schema(FILE, "EventsSubscReqData", request.json)
            del self.sessions[path]
            return (200, self._context({})) if self.says else 204
        if request.method == "GET":
            return 200, {"ascReqData": self.sessions[path]}
        assert request.method == "PATCH"
        assert request.headers["content-type"] == "application/merge-patch+json"
        contract.check_schema(FILE, "AppSessionContextUpdateDataPatch", request.json)
        self.sessions[path] = merge_patch(self.sessions[path], request.json["ascReqData"])
        return (200, self._context({})) if self.says else 204

    def reports(self, *events, **members):
        """Has its further answers report these events."""
        self.says["evsNotif"] = self._notification(events, members)

    def _notification(self, events, members):
        body = {"evSubsUri": self.url, "evNotifs": [{"event": e} for e in events], **members}
        contract.check_schema(FILE, "EventsNotification", body)
        return body

    def _context(self, members):
        contract.check_schema(FILE, "AppSessionContext", members | self.says)
        return members | self.says


async def post(url, **options):
    async with client(checked=False) as http:
        return (await http.post(url, **options)).status_code
