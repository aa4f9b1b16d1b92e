"""A PCF that has Diameter, and waits to be dialled."""

from ipaddress import IPv4Address
from time import monotonic
from typing import Any

from loadtest.faults.voice.calls import Call
from loadtest.faults.voice.diameter import SUCCESS, UNKNOWN_SESSION, DiameterHost, Link
from loadtest.faults.voice.judge import Judge
from loadtest.faults.voice.pcf import Pcf
from loadtest.rx import messages
from loadtest.rx.messages import ASR, STR, Received

_UNKNOWN_UE = 5065


class DiameterPcf(Pcf, DiameterHost):
    """Takes an AAR with a known Session-Id for a change of that session, whichever UE it names."""

    def __init__(self, name: str, judge: Judge, seed: int, *, takes_one_connection: bool) -> None:
        super().__init__(name, judge, seed)
        self.takes_one_connection = takes_one_connection
        self._accept = lambda: Link(self)

    @property
    def address(self) -> dict[str, Any]:
        return {"pcfDiamHost": self.name, "pcfDiamRealm": self.name.partition(".")[2]}

    async def abort(self, key: str, call: Call) -> None:
        sent = monotonic()

        def answered(result: int | None) -> None:
            self._judge.exchanged(call, "ASR", 0, sent, result)
            self._judge.note(call, f"the PCF's ASR got {result or 'no answer'}")
            call.must_end |= result == SUCCESS

        if links := [link for link in self.links if link.remote_ip == self.nf_ip]:
            call.cause = "the PCF sent an ASR"
            request = messages.in_session(
                ASR,
                key,
                host=self.name,
                Destination_Realm=call.pcscf.partition(".")[2],
                Destination_Host=call.pcscf,
                Abort_Cause=0,
            )
            self._random.choice(links).ask(request, answered)

    def serve(self, link: Link, request: Received) -> None:
        result = self._terminate(request) if request.command == STR else self._authorize(request)
        self._soon(lambda: link.answer(request, result))

    def _authorize(self, request: Received) -> int:
        address = request["Framed-IP-Address"]
        ue = str(IPv4Address(address.encode() if isinstance(address, str) else address))
        call = self._ues.get(ue)
        if session := self.sessions.get(request["Session-Id"]):
            self._judge.changed(session, for_its_call=session.call is call)
        elif request["Rx-Request-Type"]:
            return UNKNOWN_SESSION
        elif call:
            self._open(request["Session-Id"], call)
        else:
            return _UNKNOWN_UE
        return SUCCESS

    def _terminate(self, request: Received) -> int:
        if not (session := self.sessions.pop(request["Session-Id"], None)):
            return UNKNOWN_SESSION
        self._judge.released(session)
        return SUCCESS
