"""The load of the Rx benchmarks: a P-CSCF that makes calls, and a PCF that has Diameter."""

import contextlib
import json
import selectors
import socket
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from ipaddress import IPv4Address
from time import perf_counter
from typing import Any, Protocol

from loadtest.bench import population
from loadtest.rx import messages
from loadtest.rx.messages import AAR, CER, DPR, DWR, STR, Received

PCF = "pcf.5gc.test"
REQUESTS_IN_A_CALL = 3
SERVES_DIAMETER = {"NF_DIAMETER__ENABLED": "true", "NF_DIAMETER__ORIGIN_HOST": messages.BSF}
PATIENCE = 20

NUMBER, ADDRESS = "#" * 12, "255.254.253.252"
"""What stands in the template of a request for the call's number and for the UE's address."""

Call = Callable[[int], list[bytes]]
"""Gives the requests of the call with this number, the last one first."""

_AT_ONCE = 128
_SESSION = f"pcscf.ims.test;{NUMBER}"
_SUCCESS = messages.avp("Result-Code", 2001).as_bytes()


class Pcf(Protocol):
    """A stand-in that the load's loop serves."""

    def watch(self, selector: selectors.BaseSelector) -> None:
        """Registers its sockets, each with the function to call when it can be read."""

    @property
    def is_idle(self) -> bool:
        """Whether every call has ended here too."""


class End:
    """One end of a Diameter connection."""

    def __init__(self, connection: socket.socket, host: str) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.settimeout(PATIENCE)
        self.socket, self._host, self._rest = connection, host, b""

    def read(self, greeting: int = 2001) -> list[bytes]:
        """What has come, except for the base protocol's requests, which it answers."""
        if not (more := self.socket.recv(1 << 20)):
            raise ConnectionError("the agent closed the connection")
        data, at, found = self._rest + more, 0, []
        while at + 4 <= len(data) >= (end := at + int.from_bytes(data[at + 1 : at + 4])):
            message, at = data[at:end], end
            if (command := int.from_bytes(message[4:8]) - (0x80 << 24)) in (CER, DWR):
                own = messages.capabilities() if command == CER else []
                self.socket.sendall(messages.answer(Received(message), self._host, greeting, *own))
            else:
                found.append(message)
        self._rest = data[at:]
        return found

    def hang_up(self) -> None:
        """Disconnects in order. After a lost connection, the agent would ask about each call."""
        members = [*messages.origin(self._host), messages.avp("Disconnect-Cause", 0)]
        self.socket.sendall(messages.request(DPR, members, application=0, flags=0x80))
        self.read()
        self.socket.close()


def dial(port: int, address: str = "127.0.0.1") -> End:
    """A connection of the P-CSCF."""
    end = End(socket.create_connection((address, port)), messages.PCSCF)
    members = [*messages.origin(messages.PCSCF), *messages.capabilities()]
    end.socket.sendall(messages.request(CER, members, application=0, flags=0x80))
    while not end.read():
        pass
    return end


def aar(media: Any) -> bytes:
    """The template of an AAR like Kamailio's."""
    return messages.aar(
        _SESSION,
        ADDRESS,
        messages.subscriber(2, "sip:001010000000001@ims.test"),
        media,
        *(messages.avp("Specific-Action", n) for n in (1, 2, 3, 4, 5, 6, 12)),
        Vendor_Specific_Application_Id=messages.capabilities()[-1].value,
        AF_Application_Identifier="IMS Services",
        Authorization_Lifetime=7200,
    )


def termination() -> bytes:
    return messages.termination(_SESSION)


def proxied_calls(bindings: int) -> Call:
    """Calls of an AAR, a second AAR and an STR, for the UEs of `proxied_binding`."""
    asking, ending = aar(messages.voice()), termination()
    blank, nobody = NUMBER.encode(), IPv4Address(ADDRESS).packed

    def call(number: int) -> list[bytes]:
        name, address = b"%012d" % number, (0x0A000001 + number * 7919 % bindings).to_bytes(4)
        own = asking.replace(blank, name).replace(nobody, address)
        return [ending.replace(blank, name), own, own]

    return call


def proxied_binding(number: int) -> dict[str, Any]:
    return population.ipv4(number) | {"pcfDiamHost": PCF, "pcfDiamRealm": "5gc.test"}


class DiameterPcf:
    """A PCF that accepts every request. It takes one connection, and refuses any further one."""

    is_idle = True

    def __init__(self, listener: socket.socket, greeted: Future[End]) -> None:
        self.port: int = listener.getsockname()[1]
        self.settings = {"NF_DIAMETER__PCFS": json.dumps({PCF: f"127.0.0.1:{self.port}"})}
        self._greeted = greeted
        self._answers = {
            command.to_bytes(3): messages.answer(Received(request), PCF)
            for command, request in ((AAR, aar(messages.voice())), (STR, termination()))
        }
        self._session_end = termination().index(_SESSION.encode()) + len(_SESSION)

    def watch(self, selector: selectors.BaseSelector) -> None:
        end = self._greeted.result(PATIENCE)

        def serve() -> None:
            end.socket.sendall(b"".join(map(self._answer, end.read())))

        selector.register(end.socket, selectors.EVENT_READ, serve)

    def _answer(self, request: bytes) -> bytes:
        answer, end = self._answers[request[5:8]], self._session_end
        return answer[:12] + request[12:end] + answer[end:]


@contextlib.contextmanager
def diameter_pcf() -> Iterator[DiameterPcf]:
    greeted: Future[End] = Future()

    def greet() -> None:
        while True:
            end = End(listener.accept()[0], PCF)
            with contextlib.suppress(OSError):
                end.read(5012 if greeted.done() else 2001)
            if greeted.done():
                end.socket.close()
            else:
                greeted.set_result(end)

    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor(1) as greeter:
        greeter.submit(greet)
        try:
            yield DiameterPcf(listener, greeted)
        finally:
            listener.shutdown(socket.SHUT_RDWR)


class Calls:
    """Keeps 128 calls under way, shared evenly among the P-CSCF's connections."""

    def __init__(self, pcscf: Sequence[End], pcf: Pcf, call: Call) -> None:
        self._pcscf, self._pcf, self._call = pcscf, pcf, call
        self.made = self._hops = self._answers = 0
        self._until = 0.0
        self._waiting: dict[bytes, list[bytes]] = {}

    def rate(self, seconds: float) -> float:
        """Requests a second. Each must succeed, and the time runs until every call has ended."""
        with selectors.DefaultSelector() as selector:
            self._pcf.watch(selector)
            started, self._answers = perf_counter(), 0
            self._until = started + seconds
            for end in self._pcscf:
                selector.register(end.socket, selectors.EVENT_READ, lambda end=end: self._read(end))
                share = range(_AT_ONCE // len(self._pcscf))
                end.socket.sendall(b"".join(self._next([]) for _ in share))
            while self._waiting or not self._pcf.is_idle:
                if not (ready := selector.select(PATIENCE)):
                    raise TimeoutError("the agent has stopped answering")
                for key, _ in ready:
                    key.data()
        return self._answers / (perf_counter() - started)

    def _read(self, end: End) -> None:
        out, more = [], perf_counter() < self._until
        for answer in end.read():
            if _SUCCESS not in answer:
                refusal = Received(answer)
                raise RuntimeError(f"got {refusal.result}: {refusal['Error-Message']}")
            self._answers += 1
            if (rest := self._waiting.pop(answer[12:16])) or more:
                out.append(self._next(rest))
        end.socket.sendall(b"".join(out))

    def _next(self, rest: list[bytes]) -> bytes:
        if not rest:
            self.made += 1
            rest = self._call(self.made)
        self._hops += 1
        request, hop = rest.pop(), self._hops.to_bytes(4)
        self._waiting[hop] = rest
        return request[:12] + hop + hop + request[20:]
