"""Kamailio, and two phones that call through it. All of it is for a namespace of its own."""

import asyncio
import collections
import contextlib
import itertools
import re
import shutil
from pathlib import Path

from loadtest.rx.messages import BSF, PCSCF, RX
from loadtest.rx.real import running
from tests.support.node import eventually

PROXY, CALLER, CALLEE = 5060, 5061, 5062

_numbers = itertools.count(1)


@contextlib.contextmanager
def kamailio(directory, port, *defined):
    """Kamailio with one Rx peer, at this port."""
    peer = f'<Peer FQDN="{BSF}" Realm="5gc.test" port="{port}"/>'
    peers = [peer, f'<DefaultRoute FQDN="{BSF}" metric="1"/>']
    with kamailio_with(directory, peers, *defined) as outcomes:
        yield outcomes


@contextlib.contextmanager
def kamailio_with(directory, peers, *defined, redial=1):
    """Gives a function that returns the outcome of each AAR so far: 1 is success.

    `peers` are the elements of its Diameter file that name the peers and the routes.
    """
    shutil.copy(Path(__file__).with_name("kamailio.cfg"), directory)
    (directory / "cdp.xml").write_text(f"""<?xml version="1.0"?>
        <DiameterPeer FQDN="{PCSCF}" Realm="ims.test" Vendor_Id="10415" Product_Name="Kamailio"
            Tc="{redial}" Workers="1" QueueLength="8" TransactionTimeout="10" SessionsHashSize="16"
            AcceptUnknownPeers="0" DropUnknownOnDisconnect="1"
            DefaultAuthSessionTimeout="3600" MaxAuthSessionTimeout="3600">
          {"".join(peers)}
          <Auth id="{RX}" vendor="10415"/>
          <Auth id="{RX}" vendor="0"/>
        </DiameterPeer>""")
    command = ["kamailio", "-DD", "-E", "-f", "./kamailio.cfg", "-w", ".", "-Y", "."]
    command += [f"-A{name}" for name in defined]
    with running(command, directory) as log:
        try:
            yield lambda: [int(n) for n in re.findall(r"Rx outcome (-?\d+)", log.read_text())]
        finally:
            print(log.read_text())


def sdp(address, port, direction, video=None):
    """`video` is None for no such line, and False for one whose port is 0."""
    where = f"IN IP{6 if ':' in address else 4} {address}"
    lines = ["v=0", f"o=- 1 {next(_numbers)} {where}", "s=-", f"c={where}", "t=0 0"]
    lines += [f"m=audio {port} RTP/AVP 96", "b=AS:41", "a=rtpmap:96 AMR-WB/16000", f"a={direction}"]
    if video is not None:
        lines += [f"m=video {video * (port + 2)} RTP/AVP 97", "b=AS:900", "a=rtpmap:97 H264/90000"]
    return "".join(f"{line}\r\n" for line in lines)


def header(message, name):
    return re.findall(rf"^{name}: (.*)\r", message, re.MULTILINE)


class Phone(asyncio.DatagramProtocol):
    """Answers every request with 200."""

    def __init__(self, port):
        self.port = port
        self.heard = collections.defaultdict(list)
        """The messages, by Call-ID."""
        self.answer_sdp = ""

    def connection_made(self, transport):
        self.transport = transport

    def datagram_received(self, data, sender):
        message = data.decode()
        self.heard[header(message, "Call-ID")[0]].append(message)
        if not message.startswith(("SIP/2.0", "ACK")):
            names = ("Via", "Record-Route", "From", "Call-ID", "CSeq")
            lines = [f"{name}: {value}" for name in names for value in header(message, name)]
            (to,) = header(message, "To")
            lines.append(f"To: {to}{'' if 'tag=' in to else ';tag=callee'}")
            body = self.answer_sdp * message.startswith("INVITE")
            # Kamailio sends the second phone no BYE if the first has already answered its own.
            is_kamailios_bye = message.startswith("BYE") and len(header(message, "Via")) == 1
            asyncio.get_running_loop().call_later(
                2 * is_kamailios_bye, self.send, "SIP/2.0 200 OK", lines, body
            )

    def send(self, start, lines, body=""):
        lines = [start, *lines, f"Contact: <sip:phone@127.0.0.1:{self.port}>"]
        lines += ["Content-Type: application/sdp"] * bool(body) + [f"Content-Length: {len(body)}"]
        if not self.transport.is_closing():
            data = ("\r\n".join(lines) + "\r\n\r\n" + body).encode()
            self.transport.sendto(data, ("127.0.0.1", PROXY))


@contextlib.asynccontextmanager
async def phones():
    pair = Phone(CALLER), Phone(CALLEE)
    for phone in pair:
        await asyncio.get_running_loop().create_datagram_endpoint(
            lambda phone=phone: phone, ("127.0.0.1", phone.port)
        )
    try:
        yield pair
    finally:
        for phone in pair:
            phone.transport.close()


class Call:
    def __init__(self, caller, callee, ue):
        self._caller, self._callee, self._ue = caller, callee, ue
        self._id = f"call{next(_numbers)}"
        self._dialog = ["To: <sip:callee@ims.test>"]
        self._sequence = 0

    async def invite(self, *, hold=False, video=None):
        far = "2001:db8:ff::9" if ":" in self._ue else "192.0.2.9"
        self._callee.answer_sdp = sdp(far, 30000, "recvonly" if hold else "sendrecv", video)
        offer = sdp(self._ue, 40000, "sendonly" if hold else "sendrecv", video)
        answer = await self._ask("INVITE", offer)
        if len(self._dialog) == 1:
            routes = [f"Route: {each}" for each in header(answer, "Record-Route")]
            self._dialog = [f"To: {header(answer, 'To')[0]}", *routes]
        # Kamailio misses an ACK that comes before it is done with the 200.
        for pause in (0, 0.3):
            await asyncio.sleep(pause)
            self._callee.heard[self._id].clear()
            self._send("ACK")
            await eventually(lambda: self._heard(self._callee, "ACK"))

    async def register(self):
        self._dialog = ["To: <sip:caller@ims.test>", "Expires: 600"]
        await self._ask("REGISTER")

    async def hang_up(self):
        await self._ask("BYE")

    def was_ended(self):
        """Whether both phones have been sent a BYE."""
        return all(self._heard(phone, "BYE") for phone in (self._caller, self._callee))

    async def _ask(self, method, body=""):
        self._sequence += 1
        self._send(method, body)
        sequence = f"{self._sequence} {method}"
        return (await eventually(lambda: self._heard(self._caller, "SIP/2.0 200", sequence)))[0]

    def _send(self, method, body=""):
        lines = [
            f"Via: SIP/2.0/UDP 127.0.0.1:{CALLER};branch=z9hG4bK{next(_numbers)}",
            "From: <sip:caller@ims.test>;tag=caller",
            *self._dialog,
            f"Call-ID: {self._id}",
            f"CSeq: {self._sequence} {method}",
            "Max-Forwards: 9",
        ]
        self._caller.send(f"{method} sip:phone@127.0.0.1:{CALLEE} SIP/2.0", lines, body)

    def _heard(self, phone, start, sequence=None):
        own = (m for m in phone.heard[self._id] if m.startswith(start))
        return [m for m in own if sequence in (None, header(m, "CSeq")[0])]
