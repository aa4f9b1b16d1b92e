"""Proxying Rx, against freeDiameter relaying the same requests without looking at them."""

import contextlib
import json
import selectors
import shutil
import socket
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from ipaddress import IPv4Address
from pathlib import Path
from time import perf_counter
from typing import Any

import msgspec

from loadtest.bench import population
from loadtest.bench.figure import Figure, Options
from loadtest.bench.rig import (
    LOAD_CORE,
    SERVER_CORE,
    embedded,
    interleaved,
    on_core,
    resident_megabytes,
)
from loadtest.bench.speed import cost
from loadtest.rx import messages, real
from loadtest.rx.messages import AAR, CER, DWR, STR, Received
from loadtest.stores import free_port

_PCF = "pcf.5gc.test"
_CALLS = 128
_SESSION = "pcscf.ims.test;" + "#" * 12
_PATIENCE = 20
_SUCCESS = messages.avp("Result-Code", 2001).as_bytes()


def run(options: Options) -> list[Figure]:
    if not shutil.which("freeDiameterd") or real.why_not_isolated():
        print("freeDiameter or a namespace for it is lacking: no comparison", file=sys.stderr)
        return _measure(options, compare=False)
    done = real.run_isolated([sys.executable, "-m", __name__, json.dumps(options.quick)])
    if done.returncode:
        raise RuntimeError(done.stderr)
    return msgspec.json.decode(done.stdout, type=list[Figure])


def _measure(options: Options, *, compare: bool) -> list[Figure]:
    with on_core(LOAD_CORE), contextlib.ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        listener.settimeout(_PATIENCE)
        pcf_port = listener.getsockname()[1]
        greeter = stack.enter_context(ThreadPoolExecutor(1))
        settings = {
            "NF_DIAMETER__ENABLED": "true",
            "NF_DIAMETER__ORIGIN_HOST": messages.BSF,
            "NF_DIAMETER__PCFS": json.dumps({_PCF: f"127.0.0.1:{pcf_port}"}),
        }
        pcf = greeter.submit(_accept, listener)
        ours = stack.enter_context(embedded(settings))
        population.fill(ours.url, options.bindings, _binding)
        loads = {"nf": _Load(_dial(ours.server.diameter_port), pcf.result(), options.bindings)}
        if compare:
            directory, port = Path(stack.enter_context(tempfile.TemporaryDirectory())), free_port()
            pcf = greeter.submit(_accept, listener)
            with on_core(SERVER_CORE):
                relay = real.free_diameter(directory, port, {_PCF: pcf_port}, messages.PCSCF)
                stack.enter_context(relay)
            loads["freeDiameter"] = _Load(
                _dial(port, real.DRA_ADDRESS), pcf.result(), options.bindings
            )

        def measure(side: str) -> float:
            ours.rest()
            return loads[side].rate(options.seconds)

        rates = interleaved(options.rounds, {side: partial(measure, side) for side in loads})
        figures = [Figure(f"Rx, {side}", rates.median(side), "requests/s") for side in loads]
        if compare:
            ratio = rates.ratio("nf", "freeDiameter")
            figures.append(Figure("Rx against freeDiameter", ratio, "x", 1))
        figures += cost("Rx", ours, options, partial(measure, "nf"))
        return [*figures, Figure("Rx, worker memory", resident_megabytes(ours.worker), "MB")]


def _binding(number: int) -> dict[str, Any]:
    return population.ipv4(number) | {"pcfDiamHost": _PCF, "pcfDiamRealm": "5gc.test"}


class _End:
    def __init__(self, connection: socket.socket, host: str) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.settimeout(_PATIENCE)
        self.socket, self._host, self._rest = connection, host, b""

    def read(self) -> list[bytes]:
        """What has come, except for the base protocol's requests, which it answers."""
        if not (more := self.socket.recv(1 << 20)):
            raise ConnectionError("the agent closed the connection")
        data, at, found = self._rest + more, 0, []
        while at + 4 <= len(data) >= (end := at + int.from_bytes(data[at + 1 : at + 4])):
            message, at = data[at:end], end
            if (command := int.from_bytes(message[4:8]) - (0x80 << 24)) in (CER, DWR):
                own = messages.capabilities() if command == CER else []
                self.socket.sendall(messages.answer(Received(message), self._host, 2001, *own))
            else:
                found.append(message)
        self._rest = data[at:]
        return found


def _accept(listener: socket.socket) -> _End:
    (end := _End(listener.accept()[0], _PCF)).read()
    return end


def _dial(port: int, address: str = "127.0.0.1") -> _End:
    end = _End(socket.create_connection((address, port)), messages.PCSCF)
    members = [*messages.origin(messages.PCSCF), *messages.capabilities()]
    end.socket.sendall(messages.request(CER, members, application=0, flags=0x80))
    while not end.read():
        pass
    return end


class _Load:
    """Both ends of calls like Kamailio's: an AAR, a second AAR, and an STR."""

    def __init__(self, pcscf: _End, pcf: _End, bindings: int) -> None:
        self._pcscf, self._pcf, self._bindings = pcscf, pcf, bindings
        self._calls = self._hops = 0
        actions = [messages.avp("Specific-Action", n) for n in (1, 2, 3, 4, 5, 6, 12)]
        self._aar = messages.aar(
            _SESSION,
            "255.254.253.252",
            messages.subscriber(2, "sip:001010000000001@ims.test"),
            messages.voice(),
            *actions,
            Vendor_Specific_Application_Id=messages.capabilities()[-1].value,
            AF_Application_Identifier="IMS Services",
            Authorization_Lifetime=7200,
        )
        self._str = messages.termination(_SESSION)
        self._answers = {
            command.to_bytes(3): messages.answer(Received(request), _PCF)
            for command, request in ((AAR, self._aar), (STR, self._str))
        }
        self._session_end = self._aar.index(_SESSION.encode()) + len(_SESSION)

    def rate(self, seconds: float) -> float:
        """Every request must succeed."""
        waiting: dict[bytes, list[bytes]] = {}
        started, done = perf_counter(), 0
        self._pcscf.socket.sendall(b"".join(self._next([], waiting) for _ in range(_CALLS)))
        with selectors.DefaultSelector() as selector:
            for end in (self._pcscf, self._pcf):
                selector.register(end.socket, selectors.EVENT_READ, end)
            while waiting:
                if not (ready := selector.select(_PATIENCE)):
                    raise TimeoutError("the agent has stopped answering")
                more = perf_counter() < started + seconds
                for key, _ in ready:
                    if key.data is self._pcf:
                        self._pcf.socket.sendall(b"".join(map(self._answer, self._pcf.read())))
                        continue
                    out = []
                    for answer in self._pcscf.read():
                        if _SUCCESS not in answer:
                            raise RuntimeError(f"got {Received(answer).result} in place of 2001")
                        done += 1
                        if (rest := waiting.pop(answer[12:16])) or more:
                            out.append(self._next(rest, waiting))
                    self._pcscf.socket.sendall(b"".join(out))
        return done / (perf_counter() - started)

    def _next(self, rest: list[bytes], waiting: dict[bytes, list[bytes]]) -> bytes:
        if not rest:
            self._calls += 1
            name = b"%012d" % self._calls
            address = IPv4Address(0x0A000001 + self._calls * 7919 % self._bindings).packed
            aar = self._aar.replace(b"#" * 12, name).replace(b"\xff\xfe\xfd\xfc", address)
            rest = [self._str.replace(b"#" * 12, name), aar, aar]
        self._hops += 1
        request, hop = rest.pop(), self._hops.to_bytes(4)
        waiting[hop] = rest
        return request[:12] + hop + hop + request[20:]

    def _answer(self, request: bytes) -> bytes:
        answer, end = self._answers[request[5:8]], self._session_end
        return answer[:12] + request[12:end] + answer[end:]


if __name__ == "__main__":
    measured = _measure(Options(json.loads(sys.argv[1])), compare=True)
    sys.stdout.buffer.write(msgspec.json.encode(measured))
