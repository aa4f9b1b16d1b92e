"""Rx messages, written and read by python-diameter, with AVPs known by their names."""

import itertools
from ipaddress import ip_interface
from typing import Any

from diameter.message import Avp, Message, MessageHeader
from diameter.message.avp import AvpFloat32, AvpGrouped, AvpOctetString, AvpUnsigned32
from diameter.message.avp.avp import register
from diameter.message.avp.dictionary import AVP_DICTIONARY, AVP_VENDOR_DICTIONARY

RX, TGPP = 16777236, 10415
CER, RAR, AAR, ASR, STR, DWR, DPR = 257, 258, 265, 274, 275, 280, 282
PCSCF, BSF = "pcscf.ims.test", "bsf.5gc.test"

_ETSI = 13019

# The AVPs of Rx that python-diameter's dictionary lacks.
register(458, "Reservation-Priority", AvpUnsigned32, _ETSI, False)
for _kind, _codes in {
    AvpGrouped: {
        570: "MA-Information",
        572: "5GS-RAN-NAS-Release-Cause",
        575: "NGAP-Cause",
        578: "Wireline-User-Location-Info",
    },
    AvpUnsigned32: {
        571: "MA-Information-Action",
        573: "5GMM-Cause",
        574: "5GSM-Cause",
        576: "NGAP-Group",
        577: "NGAP-Value",
        581: "Line-Type",
        582: "MPS-Action",
    },
    AvpOctetString: {
        566: "FLUS-Identifier",
        569: "NID",
        579: "HFC-Node-Identifier",
        580: "GLI-Identifier",
    },
    AvpFloat32: {567: "Desired-Max-Latency", 568: "Desired-Max-Loss"},
}.items():
    for _code, _name in _codes.items():
        register(_code, _name, _kind, TGPP, False)

_NAMED = {
    entry["name"]: (code, vendor)
    for vendor in (_ETSI, TGPP, 0)
    for code, entry in (AVP_VENDOR_DICTIONARY[vendor] if vendor else AVP_DICTIONARY).items()
}
_ids = itertools.count(1)


def avp(name: str, value: Any) -> Any:
    """Bytes are taken as they are, whatever the AVP's type."""
    made = Avp.new(*_NAMED[name])
    if isinstance(value, bytes) or (isinstance(value, str) and "Octet" in type(made).__name__):
        made.payload = value if isinstance(value, bytes) else value.encode()
    else:
        made.value = value
    return made


def avps(**values: Any) -> list[Any]:
    """Underscores in a name stand for hyphens. None leaves the AVP out."""
    return [avp(n.replace("_", "-"), value) for n, value in values.items() if value is not None]


class Group:
    def __init__(self, members: list[Any]) -> None:
        self.members = members

    def all(self, name: str) -> list[Any]:
        """An OctetString comes as text if it is that."""
        found = [each.value for each in self.members if (each.code, each.vendor_id) == _NAMED[name]]
        return [Group(v) if isinstance(v, list) else _as_text(v) for v in found]

    def __getitem__(self, name: str) -> Any:
        """None if it is absent."""
        (value,) = self.all(name) or [None]
        return value


class Received(Group):
    def __init__(self, data: bytes) -> None:
        message = Message.from_bytes(data, plain_msg=True)
        super().__init__(message.avps)
        self.data = data
        self.header = message.header
        self.command: int = message.header.command_code

    @property
    def result(self) -> int:
        return int(self["Result-Code"] or self["Experimental-Result"]["Experimental-Result-Code"])


def request(command: int, members: list[Any], *, application: int = RX, flags: int = 0xC0) -> bytes:
    number = next(_ids)
    header = MessageHeader(1, 0, flags, command, application, number, number)
    return bytes(Message(header, members).as_bytes())


def answer(asked: Received, host: str, result: int = 2001, *more: Any) -> bytes:
    old = asked.header
    flags = old.command_flags & 0x40 | (0x20 if result // 1000 == 3 else 0)
    ids = old.hop_by_hop_identifier, old.end_to_end_identifier
    header = MessageHeader(1, 0, flags, old.command_code, old.application_id, *ids)
    members = avps(
        Session_Id=asked["Session-Id"],
        Auth_Application_Id=RX if asked.command == AAR else None,
        Result_Code=result,
    )
    return bytes(Message(header, [*members, *origin(host), *more]).as_bytes())


def origin(host: str) -> list[Any]:
    return avps(Origin_Host=host, Origin_Realm=host.partition(".")[2] or host)


def capabilities(application: int = RX, product: str = "stand-in") -> list[Any]:
    return avps(
        Host_IP_Address="127.0.0.1",
        Vendor_Id=TGPP,
        Product_Name=product,
        Auth_Application_Id=application,
        Vendor_Specific_Application_Id=avps(Vendor_Id=TGPP, Auth_Application_Id=application),
    )


def in_session(command: int, session: str, *more: Any, host: str = PCSCF, **values: Any) -> bytes:
    values = {"Destination_Realm": "5gc.test", "Auth_Application_Id": RX, **values}
    return request(command, [avp("Session-Id", session), *origin(host), *avps(**values), *more])


def aar(session: str, address: str = "", *more: Any, **values: Any) -> bytes:
    return in_session(AAR, session, *([framed(address)] if address else []), *more, **values)


def termination(session: str, *more: Any, **values: Any) -> bytes:
    return in_session(STR, session, *more, Termination_Cause=1, **values)


def framed(address: str) -> Any:
    ue = ip_interface(address)
    if ue.version == 4:
        return avp("Framed-IP-Address", ue.packed)
    return avp("Framed-IPv6-Prefix", bytes([0, ue.network.prefixlen]) + ue.packed)


def subscriber(kind: int, data: str) -> Any:
    return avp("Subscription-Id", avps(Subscription_Id_Type=kind, Subscription_Id_Data=data))


def voice(ue: str = "10.45.0.2", **values: Any) -> Any:
    """A media component like Kamailio's."""
    flows = [
        *avps(Flow_Number=1, Flow_Usage=0),
        avp("Flow-Description", f"permit out 17 from 192.0.2.9 30000 to {ue} 40000"),
        avp("Flow-Description", f"permit in 17 from {ue} 40000 to 192.0.2.9 30000"),
    ]
    sdp = "m=audio 40000 RTP/AVP 96\r\nb=AS:41\r\na=rtpmap:96 AMR-WB/16000\r\na=sendrecv\r\n\0"
    usual = {
        "Media_Component_Number": 1,
        "Media_Sub_Component": flows,
        "Media_Type": 0,
        "Max_Requested_Bandwidth_UL": 41000,
        "Max_Requested_Bandwidth_DL": 41000,
        "Flow_Status": 2,
    }
    codecs = [avp("Codec-Data", f"{way}\n{sdp}") for way in ("uplink\noffer", "downlink\nanswer")]
    return avp("Media-Component-Description", avps(**usual | values) + codecs)


def _as_text(value: Any) -> Any:
    is_text = isinstance(value, bytes) and value.isascii() and value.decode().isprintable()
    return value.decode() if is_text else value
