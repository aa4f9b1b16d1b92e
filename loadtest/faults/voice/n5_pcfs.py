"""Two PCFs that have only N5: one that follows TS 29.514, and one that is like Open5GS."""

import contextlib
import itertools
import json
from collections.abc import Iterator
from time import monotonic
from typing import Any, ClassVar, NamedTuple, Protocol

from loadtest.faults.caller import Answer, UnansweredError
from loadtest.faults.voice.calls import Call, Session
from loadtest.faults.voice.http2 import Exchange, Http2Connection
from loadtest.faults.voice.judge import Judge
from loadtest.faults.voice.pcf import Pcf
from loadtest.paths import APP_SESSIONS

_UNITS = {"bps": 1, "Kbps": 10**3, "Mbps": 10**6, "Gbps": 10**9}
_OTHER_AF_SECONDS = 0.4


class Caller(Protocol):
    async def call(self, method: str, target: str, body: Any = None) -> Answer: ...


class _Reply(NamedTuple):
    status: int
    body: Any = None
    created: tuple[str, Session] | None = None


def _problem(status: int, **members: str) -> _Reply:
    return _Reply(status, {"status": status, **members})


class N5Pcf(Pcf):
    """Never gives a session's name out again, and answers GET with the session's context."""

    _HEADERS: ClassVar[dict[str, str]] = {}
    _UNKNOWN_UE = _problem(500, cause="PDU_SESSION_NOT_AVAILABLE")

    def __init__(self, name: str, judge: Judge, seed: int, caller: Caller) -> None:
        super().__init__(name, judge, seed)
        self._caller = caller
        self._accept = lambda: Http2Connection(self, self._serve)
        self._contexts: dict[str, Any] = {}

    @property
    def address(self) -> dict[str, Any]:
        return {"pcfIpEndPoints": [{"ipv4Address": self.ip, "port": self.port}]}

    async def abort(self, key: str, call: Call) -> None:
        call.cause, status, sent = "the PCF posted a termination", None, monotonic()
        target = f"{self._contexts[key]['notifUri']}/terminate"
        body = {"termCause": "ALL_SDF_DEACTIVATION", "resUri": self._uri(key)}
        with contextlib.suppress(UnansweredError):
            status = (await self._caller.call("POST", target, body)).status
        self._judge.exchanged(call, "termination", 0, sent, status)
        self._judge.note(call, f"the PCF's termination got {status or '503 or no answer'}")
        call.must_end |= status == 204

    def _new_key(self) -> str:
        return f"{self._random.getrandbits(64):016x}"

    def _uri(self, key: str) -> str:
        return f"http://{self.ip}:{self.port}{APP_SESSIONS}/{key}"

    def _serve(self, exchange: Exchange) -> None:
        status, body, created = self._act(exchange)

        def answer() -> None:
            headers = self._HEADERS | ({"location": self._uri(created[0])} if created else {})
            fate = exchange.connection.answer(exchange.stream, status, body, headers)
            if created:
                created[1].connection, created[1].fate = exchange.connection, fate

        self._soon(answer)

    def _act(self, exchange: Exchange) -> _Reply:
        if (exchange.method, exchange.path) == ("POST", APP_SESSIONS):
            return self._create(json.loads(exchange.body)["ascReqData"])
        key, _, action = exchange.path.removeprefix(f"{APP_SESSIONS}/").partition("/")
        if key not in self.sessions:
            return _problem(404)
        match exchange.method, action:
            case "GET", "":
                return self._read(key)
            case "PATCH", "":
                return self._patch(self.sessions[key], json.loads(exchange.body)["ascReqData"])
            case "POST", "delete":
                self._judge.released(self.sessions.pop(key))
                return _Reply(204)
        return _problem(405)

    def _create(self, context: Any) -> _Reply:
        if not (call := self._ues.get(context.get("ueIpv4"))):
            return self._UNKNOWN_UE
        session = self._open(key := self._new_key(), call, has_media=any(_rates(context)))
        self._contexts[key] = context
        return _Reply(201, {"ascReqData": context}, (key, session))

    def _read(self, key: str) -> _Reply:
        return _Reply(200, {"ascReqData": self._contexts[key]})

    def _patch(self, session: Session, patch: Any) -> _Reply:
        call = session.call
        fitting = call is not None and all(map(call.has_asked_for, _rates(patch)))
        self._judge.changed(session, for_its_call=fitting)
        return _Reply(204)


class Open5gsPcf(N5Pcf):
    """Numbers its sessions from 1 at each start, serves no GET, and has another AF besides nf."""

    _HEADERS: ClassVar[dict[str, str]] = {"server": "Open5GS v2.8.0"}
    _UNKNOWN_UE = _problem(404)

    def __init__(self, name: str, judge: Judge, seed: int, caller: Caller) -> None:
        super().__init__(name, judge, seed, caller)
        self._numbers = itertools.count(1)

    async def serve_other_af(self) -> None:
        while True:
            await self.sleep(_OTHER_AF_SECONDS)
            self._open(self._new_key(), None)

    def forget(self) -> None:
        """The other AF is back first, and takes the lower half of the numbers that were in use."""
        taken = sorted(map(int, self.sessions))
        super().forget()
        self._numbers = itertools.count(1)
        for _ in range(taken[len(taken) // 2] if taken else 0):
            self._open(self._new_key(), None)

    def _new_key(self) -> str:
        return str(next(self._numbers))

    def _create(self, context: Any) -> _Reply:
        complete = {"suppFeat", "notifUri", "medComponents"} <= context.keys()
        return super()._create(context) if complete else _problem(400)

    def _read(self, key: str) -> _Reply:
        return _problem(405)


def _rates(members: Any) -> Iterator[int]:
    """The downlink bit rates that a creation or a patch asks for."""
    for component in (members.get("medComponents") or {}).values():
        if rate := (component or {}).get("marBwDl"):
            number, unit = rate.split()
            yield round(float(number) * _UNITS[unit])
