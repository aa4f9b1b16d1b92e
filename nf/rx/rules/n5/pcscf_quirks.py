"""Where real P-CSCFs depart from TS 29.214, and how their AARs are read nevertheless.

| Quirk                                               | Seen in      | Dealt with by        |
|-----------------------------------------------------|--------------|----------------------|
| Leaves out a medium, rather than marking it REMOVED | Kamailio     | `lists_all_media`    |
| Puts the RTCP flows beside the RTP flows, unmarked  | Kamailio     | `in_pairs`           |
| Shows a hold only in the SDP                        | Kamailio     | `with_hold`          |
| Writes the two ends of a flow back to front         | Old Kamailio | `with_flows_righted` |

Only the first needs to know who the P-CSCF is. The others are plain from the AAR itself.
"""

import contextlib
import functools
import re
from collections.abc import Collection, Iterable
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import NamedTuple

from nf.diameter.message import Avps
from nf.rx.model import Json
from nf.rx.rules import avps
from nf.rx.rules.n5.information import MAXIMA
from nf.rx.rules.n5.members import NUMBER_LIMIT, bits_per_second, present, without

_KAMAILIO_PRODUCT = re.compile(rb"kamailio|cdiameterpeer", re.IGNORECASE)
_KAMAILIO_SERVICES = (b"IMS Services", b"Emergency IMS Call")
_RTCP_SHARE = 20  # RFC 3550 gives RTCP a twentieth of the bandwidth.

_FLOW = re.compile(r"permit (in|out) (\S+) from (\S+)(?: ([0-9]{1,5}))? to (\S+)(?: ([0-9]{1,5}))?")
_SDP_PORT = re.compile(r"^m=\S+ ([0-9]+)", re.MULTILINE)
# A pattern that begins with plain text is found much faster than one that begins with "^".
_SDP_DIRECTION = re.compile(r"a=(?<=^a=)(sendonly|recvonly|inactive)\s*$", re.MULTILINE)

_Network = IPv4Network | IPv6Network

# Each AAR reads the same few flows and addresses many times.
_remembered = functools.lru_cache(maxsize=1024)


class _Flow(NamedTuple):
    """The parts of a Flow-Description. A port that is not given is empty."""

    direction: str
    protocol: str
    source: str
    source_port: str
    target: str
    target_port: str


def lists_all_media(request: Avps, product: bytes) -> bool:
    """Whether the AAR is Kamailio's, which means that a medium that it leaves out has ended.

    `product` is the Product-Name of the AF, if we are connected to it. An operator can change that
    name, and an agent hides it. The AAR then still has the name that Kamailio gives its service,
    and Codec-Data that ends as a string of C does.
    """
    if _KAMAILIO_PRODUCT.search(product):
        return True
    service = (request.get(avps.AF_APPLICATION_IDENTIFIER) or b"").rstrip(b"\0")
    return service in _KAMAILIO_SERVICES and any(
        codec.endswith(b"\0")
        for group in request.groups(avps.MEDIA_COMPONENT_DESCRIPTION)
        for codec in group.all(avps.CODEC_DATA)
    )


def has_ue_at_near_ends(components: Iterable[Json], ue_addresses: Collection[str]) -> bool:
    """Whether each flow plainly has the UE where it should, so that none needs to be righted."""
    for component in components:
        for sub in component.get("medSubComps", {}).values():
            for flow in _flows_of(sub):
                if (flow.source if flow.direction == "in" else flow.target) not in ue_addresses:
                    return False
    return True


def with_flows_righted(component: Json, ue_addresses: Collection[str]) -> Json:
    """The component, with the ends swapped in each flow that has the UE at the wrong end."""
    subs = {
        number: sub
        | present(fDescs=[_righted(text, ue_addresses) for text in sub.get("fDescs", ())])
        for number, sub in component.get("medSubComps", {}).items()
    }
    return component | present(medSubComps=subs)


def in_pairs(component: Json) -> Json:
    """The component, with two flows at most in each sub-component, and with its RTCP marked.

    A PCF gives each pair of unmarked flows the component's whole bit rate. A further pair of one
    sub-component gets that one's number plus a multiple of `NUMBER_LIMIT`.
    """
    given = component.get("medSubComps", {}).values()
    unmarked = [flow for sub in given if _is_unmarked(sub) for flow in _flows_of(sub)]
    # RTCP goes the same way as its RTP, so a lone flow in each direction has no twin.
    is_lone = len({flow.direction for flow in unmarked}) == len(unmarked)
    twins = set() if is_lone else set(map(_rtcp_of, unmarked)).intersection(unmarked)
    if not twins and all(len(sub.get("fDescs", ())) <= 2 for sub in given):
        return component
    subs = {}
    for sub in given:
        texts = sub.get("fDescs", [])
        rtcp = [text for text in texts if _is_unmarked(sub) and _parsed(text) in twins]
        if rtcp == texts and sub.keys() & {"fStatus", *MAXIMA}:
            rtcp = []  # The AF has said how to treat these flows.
        others = [text for text in texts if text not in rtcp]
        marked = without(sub, *MAXIMA) | {"flowUsage": "RTCP"}
        pairs = [
            kind | {"fDescs": flows[at : at + 2]}
            for kind, flows in ((sub, others), (marked, rtcp))
            for at in range(0, len(flows), 2)
        ]
        for place, pair in enumerate(pairs or [sub]):
            number = sub["fNum"] + NUMBER_LIMIT * place
            subs[str(number)] = pair | {"fNum": number}
    return component | present(medSubComps=subs)


def with_hold(component: Json) -> Json:
    """The component, with the guarantee of each direction that is on hold lowered to RTCP's share.

    The flows and the maximum stay, so the call is not muted if the AF fails to report that it has
    been resumed.
    """
    if component.get("fStatus", "ENABLED") != "ENABLED":
        return component
    if not (silent := _silent_directions(component)):
        return component
    return component | {
        f"mirBw{direction}": f"{bits_per_second(most) // _RTCP_SHARE} bps"
        for direction in silent
        if (most := component.get(f"marBw{direction}"))
    }


@_remembered
def _parsed(text: str) -> _Flow | None:
    match = _FLOW.fullmatch(" ".join(text.split()))
    return _Flow(*match.groups("")) if match else None


def _flows_of(sub: Json) -> list[_Flow]:
    return list(filter(None, map(_parsed, sub.get("fDescs", ()))))


@_remembered
def _network_of(address: str) -> _Network | None:
    """The addresses that a UE with this address may use: in IPv6, at least the whole /64."""
    with contextlib.suppress(ValueError):
        network = ip_network(address, strict=False)
        is_narrow = network.version == 6 and network.prefixlen > 64
        return network.supernet(new_prefix=64) if is_narrow else network
    return None


def _righted(text: str, own: Collection[str]) -> str:
    if not (flow := _parsed(text)):
        return text
    ends = (flow.source, flow.target)
    near, far = ends if flow.direction == "in" else reversed(ends)
    if near in own or not _is_within(far, own) or _is_within(near, own):
        return text
    source, target = f"{flow.target} {flow.target_port}", f"{flow.source} {flow.source_port}"
    return f"permit {flow.direction} {flow.protocol} from {source.strip()} to {target.strip()}"


def _is_within(end: str, addresses: Collection[str]) -> bool:
    network, networks = (
        _network_of(end.partition("/")[0]),
        filter(None, map(_network_of, addresses)),
    )
    return bool(network and any(network.overlaps(own) for own in networks))


def _is_unmarked(sub: Json) -> bool:
    return bool(sub.get("flowUsage", "NO_INFO") == "NO_INFO")


@_remembered
def _rtcp_of(rtp: _Flow) -> _Flow | None:
    """The flow that would carry the RTCP of this one, if this one has a port."""
    if not rtp.target_port:
        return None
    direction, protocol, source, source_port, target, target_port = rtp
    return _Flow(
        direction, protocol, source, _rtcp_port(source_port), target, _rtcp_port(target_port)
    )


def _rtcp_port(port: str) -> str:
    """The next odd port. Kamailio takes that even for an RTP port that is odd itself."""
    return port and str(int(port) + 1 | 1)


def _silent_directions(component: Json) -> list[str]:
    """The directions that the SDP offer and answer leave silent: `Ul`, `Dl`, both or neither."""
    codecs = component.get("codecs", [])
    if not any(map(_SDP_DIRECTION.search, codecs)):
        return []
    flows = [flow for sub in component.get("medSubComps", {}).values() for flow in _flows_of(sub)]
    ports = {flow.source_port for flow in flows if flow.direction == "in"} - {""}
    own = [sdp for sdp in codecs if _search(_SDP_PORT, sdp) in ports]
    # Kamailio calls the callee's offer "uplink" too, so that word decides only between equal ports.
    if len(own) > 1:
        own = [sdp for sdp in own if sdp.startswith("uplink")]
    if len(own) != 1 or len(codecs) != 2:
        return []
    ue, far = (_search(_SDP_DIRECTION, sdp) for sdp in sorted(codecs, key=own[0].__ne__))
    ends = {"Ul": (ue, far), "Dl": (far, ue)}
    return [
        direction
        for direction, (sender, receiver) in ends.items()
        if sender in ("recvonly", "inactive") or receiver in ("sendonly", "inactive")
    ]


def _search(pattern: re.Pattern[str], text: str) -> str:
    return match[1] if (match := pattern.search(text)) else ""
