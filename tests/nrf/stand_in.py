"""An NRF for tests, with the habits of Open5GS's or of free5GC's."""

import itertools
import uuid
from urllib.parse import parse_qs

from tests.support.node import eventually
from tests.support.receiver import Receiver

API_ROOT = "http://nf.invalid"
INSTANCES = "/nnrf-nfm/v1/nf-instances"
SUBSCRIPTIONS = "/nnrf-nfm/v1/subscriptions"


class Nrf(Receiver):
    def __init__(self, **options):
        super().__init__(self.answer, **options)
        self.profiles = {}
        self.subscriptions = {}
        self.free5gc = False
        self.list_member = "item"
        self.wants_tokens = False
        self.tokens = {}
        self.timer = None
        """The `heartBeatTimer` to grant in place of the one proposed."""
        self._serials = itertools.count()

    def tables(self, tables=None, **nrf):
        """The settings of a replica that registers here."""
        nrf = {"uri": self.url, "heartbeat": 1, "timeout": 20, **nrf}
        return {"nrf": nrf, "server": {"api_root": API_ROOT}, **(tables or {})}

    @property
    def environment(self):
        return {"NF_NRF__URI": self.url, "NF_NRF__HEARTBEAT": "1", "NF_SERVER__API_ROOT": API_ROOT}

    @property
    def by_type(self):
        return {profile["nfType"]: profile for profile in self.profiles.values()}

    def calls(self, method, path=""):
        return [r for r in self.requests if r.method == method and path in r.path]

    async def more(self, count, method, path=""):
        """Waits for so many further calls."""
        wanted = len(self.calls(method, path)) + count
        await eventually(lambda: len(self.calls(method, path)) >= wanted)

    async def has_all(self):
        await eventually(lambda: self.by_type.keys() >= {"BSF", "NEF", "PCF"})

    def add_pcf(self):
        pcf_id = str(uuid.uuid4())
        self.profiles[pcf_id] = {"nfInstanceId": pcf_id, "nfType": "PCF"}
        return pcf_id

    def forget(self):
        self.profiles.clear()
        self.subscriptions.clear()
        self.tokens.clear()

    def answer(self, request):
        path, _, query = request.path.partition("?")
        if path == "/oauth2/token":
            return self._grant(parse_qs(request.body.decode()))
        token = request.headers.get("authorization", "").removeprefix("Bearer ")
        if self.wants_tokens and request.method != "PUT" and token not in self.tokens:
            return 401, {"error": "verify OAuth error"}
        if path == INSTANCES:
            return self._list(parse_qs(query)["nf-type"][0])
        if path == SUBSCRIPTIONS:
            self.subscriptions[name := str(next(self._serials))] = request.json
            return 201, {**request.json, "subscriptionId": name}
        collection, _, name = path.rpartition("/")
        held = {INSTANCES: self.profiles, SUBSCRIPTIONS: self.subscriptions}[collection]
        if request.method == "PUT":
            held[name] = {**request.json, **({"heartBeatTimer": self.timer} if self.timer else {})}
            return 201, held[name]
        if name not in held:
            return 404, {"title": "Not found", "status": 404}
        if request.method == "DELETE":
            del held[name]
            return 204
        return (200, held[name]) if request.method == "GET" or self.free5gc else 204

    def _list(self, nf_type):
        names = [name for name, profile in self.profiles.items() if profile["nfType"] == nf_type]
        items = [{"href": f"{self.url}{INSTANCES}/{name}"} for name in names]
        if self.free5gc:
            return 200, {"_link": {"item": items or None}}
        return 200, {"_links": {self.list_member: items, "totalItemCount": len(items)}}

    def _grant(self, form):
        if form["nfInstanceId"][0] not in self.profiles:
            return 400, {"error": "invalid_client"}
        self.tokens[token := f"token-{next(self._serials)}"] = form
        return 200, {"access_token": token, "token_type": "Bearer", "expires_in": 1000}
