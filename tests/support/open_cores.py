"""Stand-ins for the PCFs and the PCRF of the open cores, with the habits seen in the real ones.

Each PCF keeps the rules that its SMF has been told of, since only those give a call its bearer.
"""

import copy
import itertools
from dataclasses import dataclass, field
from ipaddress import ip_address
from types import MappingProxyType

from loadtest.rx import messages
from loadtest.rx.messages import AAR, avp, avps
from tests.support.bindings import SUPI, register
from tests.support.n5 import SESSIONS, post
from tests.support.node import client
from tests.support.receiver import Receiver
from tests.support.rx import UE

PCRF = "pcrf.epc.test"
_WAYS = {"Ul": "permit in", "Dl": "permit out"}


@dataclass
class Rule:
    kind: str
    flows: list
    guaranteed: dict = field(default_factory=dict)
    """Bits a second, for `Ul` and `Dl`."""
    gate: str = "ENABLED"


def _rate(members, name):
    return int((members.get(name) or "0 bps").split()[0])


def _count(sub, way):
    return sum(each.startswith(_WAYS[way]) for each in sub.get("fDescs") or ())


class _Pcf(Receiver):
    headers = MappingProxyType({})

    def __init__(self, *addresses):
        super().__init__(self._respond)
        self.addresses = set(addresses or [UE])
        self.sessions = {}
        self.smf = {}
        self._ids = itertools.count(1)

    def guarantees(self, way="Dl"):
        """The SMF's guaranteed bit rate for each type of media."""
        sums = {}
        for rule in self.smf.values():
            sums[rule.kind] = sums.get(rule.kind, 0) + rule.guaranteed.get(way, 0)
        return sums

    async def restart(self):
        """It forgets its UEs too, and numbers its sessions from 1 again."""
        await self.stop()
        self.addresses, self.sessions, self.smf, self._ids = set(), {}, {}, itertools.count(1)
        await self.start()

    def interfere(self, trouble):
        """`trouble(request, serve)` then answers, and calls `serve()` if the PCF acts."""
        self.respond = lambda request: trouble(request, lambda: self._respond(request))

    def _respond(self, request):
        path = request.path.removesuffix("/delete")
        if path == SESSIONS:
            return self._create(request.json["ascReqData"])
        if path.endswith("/pcscf-restoration"):
            return 400, {"status": 400, "title": "cannot parse HTTP message"}
        if path not in self.sessions:
            return 404, {"status": 404, "title": "Not found"}, self.headers
        if request.method == "GET":
            return self._read(self.sessions[path])
        if path == request.path:
            return self._patch(self.sessions[path], request.json)
        for name in self.sessions.pop(path)["rules"].values():
            self._remove(name)
        return 204

    def _read(self, session):
        return 200, {"ascReqData": session["data"]}

    def _remove(self, name):
        self.smf.pop(name, None)


class Open5gsPcf(_Pcf):
    """It has one rule for each type of media, and works each out from one request alone."""

    headers = MappingProxyType({"server": "Open5GS v2.8.0"})

    def __init__(self, *addresses, subscribed=("AUDIO", "VIDEO")):
        super().__init__(*addresses)
        self._subscribed = subscribed
        self._known_flows = {}

    async def bind(self, http, **members):
        points = [{"ipv4Address": "127.0.0.1", "port": self.port}]
        return await register(http, **{"pcfFqdn": None, "pcfIpEndPoints": points, **members})

    def _create(self, data):
        if (data.get("ueIpv4") or data.get("ueIpv6")) not in self.addresses:
            return 404, {"status": 404, "title": "Not found"}
        session = {"rules": {}, "data": data}
        if refusal := self._apply(session, data, object):
            return refusal
        self.sessions[path := f"{SESSIONS}/{next(self._ids)}"] = session
        headers = {"location": self.url + path, **self.headers}
        return 201, {"ascReqData": data | {"suppFeat": "10"}}, headers

    def _read(self, session):
        return 405, {"status": 405, "title": "Invalid HTTP method"}, self.headers

    def _patch(self, session, body):
        return self._apply(session, body["ascReqData"], lambda: id(session)) or (200, body)

    def _apply(self, session, data, new_name):
        """All the rules that patches add to a session get one name."""
        if "medComponents" not in data:
            return 400, {"status": 400, "title": "No media component"}
        told = {}
        for component in data["medComponents"].values():
            if (kind := component.get("medType")) == "CONTROL":
                continue
            if kind not in ("AUDIO", "VIDEO"):
                return 400, {"status": 400, "title": "Unknown Media-Type"}
            if kind not in self._subscribed:
                return 403, {"status": 403, "title": "No PCC Rule in DB"}
            name = session["rules"].setdefault(kind, new_name())
            subs = [sub for sub in component.get("medSubComps", {}).values() if sub]
            flows = [flow for sub in subs for flow in sub.get("fDescs", ())]
            # It overlooks flows that are only added. It notes other changes at once, and never
            # tells the SMF of them if a later medium fails.
            known = self._known_flows.get((name, kind))
            if is_new := known is None or bool(flows and set(known) - set(flows)):
                self._known_flows[name, kind] = flows
            old = self.smf[name].flows if name in self.smf else []
            rates = {way: self._guarantee(component, subs, way) for way in _WAYS}
            told[name] = Rule(kind, flows if is_new else old, rates)
        self.smf |= told
        return None

    def _guarantee(self, component, subs, way):
        most, least = (_rate(component, name + way) for name in ("marBw", "mirBw"))
        rtcp = sum(_count(sub, way) for sub in subs if sub.get("flowUsage") == "RTCP")
        media = sum(_count(sub, way) for sub in subs) - rtcp
        return least * media or most * media + rtcp * most // 20 or most or 128000


class Free5gcPcf(_Pcf):
    """It has one rule for each sub-component, and finds a rule again by its flows."""

    def __init__(self, *addresses):
        super().__init__(*addresses)
        self._rules, self._numbers = {}, itertools.count(1)

    async def restart(self):
        self._rules, self._numbers = {}, itertools.count(1)
        await super().restart()

    async def bind(self, http, **members):
        """A URL is no Fqdn, so the binding is not held to the OpenAPI."""
        async with client(str(http.base_url), checked=False) as unchecked:
            return await register(unchecked, pcfFqdn=self.url, **members)

    def gates(self):
        """The gate of each rule, by the UE's port."""
        return {int(rule.flows[0].split()[-1]): rule.gate for rule in self.smf.values()}

    async def notify(self, event, **members):
        """The status of the callback, or None if the event is not subscribed to."""
        (session,) = self.sessions.values()
        wanted = session["data"].get("evSubsc") or {"events": ()}
        if event not in (each["event"] for each in wanted["events"]):
            return None
        body = {"evSubsUri": "", "evNotifs": [{"event": event}], **members}
        return await post(wanted["notifUri"], json=body)

    async def terminate(self):
        ((path, session),) = self.sessions.items()
        body = {"termCause": "PDU_SESSION_TERMINATION", "resUri": self.url + path}
        self.sessions, self.smf, self._rules = {}, {}, {}
        return await post(session["data"]["notifUri"], json=body)

    def _create(self, data):
        if (data.get("ueIpv4") or data.get("ueIpv6")) not in self.addresses:
            return 500, {"status": 500, "cause": "PDU_SESSION_NOT_AVAILABLE"}
        if "medComponents" not in data:
            return 400, {"status": 400, "cause": "ERROR_REQUEST_PARAMETERS"}
        session = {"rules": {}, "data": data}
        for component in data["medComponents"].values():
            self._apply(session, component)
        self.smf |= copy.deepcopy(self._rules)
        self.sessions[path := f"{SESSIONS}/{SUPI}-{next(self._numbers)}"] = session
        context = {"ascReqData": data, "ascRespData": {"suppFeat": "00"}}
        return 201, context, {"location": self.url + path}

    def _patch(self, session, body):
        for key, component in body.get("medComponents", {}).items():
            if not (component and all(component.get("medSubComps", {}).values())):
                return 500
            # Only a component of the creation is taken apart, only once, and unknown to the SMF.
            created = session["data"]["medComponents"].pop(key, {})
            for number in created.get("medSubComps", ()):
                del self._rules[session["rules"].pop(f"{key}-{number}")]
            self._apply(session, component)
        session["data"]["evSubsc"] = body.get("evSubsc")
        self.smf |= copy.deepcopy(self._rules)
        return 200, {"ascReqData": session["data"]}

    def _apply(self, session, component):
        for sub in component.get("medSubComps", {}).values():
            flows = [] if sub.get("fStatus") == "REMOVED" else sub.get("fDescs", [])
            found = (n for n, rule in self._rules.items() if set(rule.flows) <= set(flows))
            new = Rule(component.get("medType"), flows, gate=sub.get("fStatus", "ENABLED"))
            rule = self._rules.setdefault(name := next(found, next(self._ids)), new)
            session["rules"].setdefault(f"{component['medCompN']}-{sub['fNum']}", name)
            for way in _WAYS if rule.kind in ("AUDIO", "VIDEO") else ():
                most, least = (_rate(component, name + way) for name in ("marBw", "mirBw"))
                if sub.get("flowUsage") == "RTCP":
                    most, least = _rate(sub, f"marBw{way}") or most // 20, 0
                count = _count(sub, way)
                rule.guaranteed[way] = least * count or rule.guaranteed.get(way) or most * count

    def _remove(self, name):
        super()._remove(name)
        self._rules.pop(name, None)


async def open5gs_pcrf(core, *addresses, host=PCRF):
    """A listed PCRF that has these UEs. Its `sessions` are the Session-Ids that it holds."""
    known = {ip_address(each).packed for each in addresses}

    def respond(request):
        session = request["Session-Id"]
        if request.command != AAR:
            is_open = session in pcrf.sessions
            pcrf.sessions.discard(session)
            return 2001 if is_open else 5012
        given = (each.payload for each in request.members if each.code in (8, 97))
        if not any(value[-16:] in known for value in given):
            return refusal(request, host, 5065)
        pcrf.sessions.add(session)
        return 2001

    pcrf = await core.pcf(host, respond)
    pcrf.sessions, pcrf.takes_one_connection = set(), True
    return pcrf


def refusal(request, host, result):
    """An answer that has only an Experimental-Result."""
    outcome = avp("Experimental-Result", avps(Vendor_Id=10415, Experimental_Result_Code=result))
    usual = messages.Received(messages.answer(request, host))
    body = b"".join(m.as_bytes() for m in (*usual.members, outcome) if m.code != 268)
    return b"\1" + (20 + len(body)).to_bytes(3) + usual.data[4:20] + body
