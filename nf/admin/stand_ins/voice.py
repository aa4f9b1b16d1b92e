"""What a test call asks for: one medium of speech, as a P-CSCF describes it. No I/O."""

from ipaddress import IPv4Address, IPv6Address, ip_interface
from typing import NamedTuple

from nf.base.errors import UserError
from nf.base.pasted import pasted, plain
from nf.diameter.message import avp
from nf.rx.rules import avps
from nf.rx.rules.n5 import events

REPORTS = {
    events.ALLOCATED: "the bearer is set up",
    events.NOT_ALLOCATED: "the bearer could not be set up",
    events.RELEASE: "the bearer is released",
}
"""The Specific-Actions that the call asks for, and what a RAR with each one says."""

# These are reserved for documentation, so the call's filters match none of the UE's traffic.
_FAR_ENDS = {4: "192.0.2.1", 6: "2001:db8::1"}
_AUDIO, _ENABLED = 0, 2
_AMR_WB_BITS_PER_SECOND = 41000
_LONGEST_NAME = 255


class Caller(NamedTuple):
    """The UE of a test call. The DNN and the IP domain may be empty."""

    address: IPv4Address | IPv6Address
    dnn: str = ""
    ip_domain: str = ""

    @classmethod
    def of(cls, address: str, dnn: str = "", ip_domain: str = "") -> "Caller":
        """Reads what an operator has typed. A binding's IPv6 prefix stands for its address."""
        try:
            given = ip_interface(plain(pasted(address)).removeprefix("[").removesuffix("]"))
        except ValueError:
            raise UserError(f"{address!r} is no IPv4 or IPv6 address of a UE") from None
        if max(len(dnn), len(ip_domain)) > _LONGEST_NAME:
            raise UserError(f"--dnn and --ip-domain have at most {_LONGEST_NAME} characters")
        ip = given.ip
        return cls(getattr(ip, "ipv4_mapped", None) or ip, pasted(dnn), pasted(ip_domain))


def voice_call(caller: Caller) -> bytes:
    """The AVPs of an AAR that name the UE, its speech, and the events to report."""
    ue, far = caller.address, _FAR_ENDS[caller.address.version]
    flows = (
        avp(avps.FLOW_NUMBER, 1),
        avp(avps.FLOW_DESCRIPTION, f"permit out 17 from {far} 30000 to {ue} 40000".encode()),
        avp(avps.FLOW_DESCRIPTION, f"permit in 17 from {ue} 40000 to {far} 30000".encode()),
    )
    medium = (
        avp(avps.MEDIA_COMPONENT_NUMBER, 1),
        avp(avps.MEDIA_SUB_COMPONENT, b"".join(flows)),
        avp(avps.MEDIA_TYPE, _AUDIO),
        avp(avps.MAX_REQUESTED_BANDWIDTH_UL, _AMR_WB_BITS_PER_SECOND),
        avp(avps.MAX_REQUESTED_BANDWIDTH_DL, _AMR_WB_BITS_PER_SECOND),
        avp(avps.FLOW_STATUS, _ENABLED),
    )
    members = [
        avp(avps.AF_APPLICATION_IDENTIFIER, b"IMS Services"),
        avp(avps.MEDIA_COMPONENT_DESCRIPTION, b"".join(medium)),
        *(avp(avps.SPECIFIC_ACTION, action) for action in REPORTS),
        avp(avps.FRAMED_IP_ADDRESS, ue.packed)
        if ue.version == 4
        else avp(avps.FRAMED_IPV6_PREFIX, b"\0\x80" + ue.packed),
    ]
    if caller.dnn:
        members.append(avp(avps.CALLED_STATION_ID, caller.dnn.encode()))
    if caller.ip_domain:
        members.append(avp(avps.IP_DOMAIN_ID, caller.ip_domain.encode(), mandatory=False))
    return b"".join(members)
