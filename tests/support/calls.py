"""The parts of an AAR, as P-CSCFs write them."""

from loadtest.rx.messages import TGPP, avp, avps
from tests.support.rx import UE

AUDIO, VIDEO, CONTROL, TEXT = 0, 1, 4, 5
FAR = "198.51.100.20"


def flows(port, ue=UE):
    """The two directions between the UE's port and the far end's, which is higher by 1,000."""
    return [
        f"permit out 17 from {FAR} {port + 1000} to {ue} {port}",
        f"permit in 17 from {ue} {port} to {FAR} {port + 1000}",
    ]


def sub(number, texts=(), **values):
    members = avps(Flow_Number=number, **values) + [avp("Flow-Description", t) for t in texts]
    return avp("Media-Sub-Component", members)


def component(number, *members, rate=None, **values):
    rates = {"Max_Requested_Bandwidth_UL": rate, "Max_Requested_Bandwidth_DL": rate}
    whole = avps(Media_Component_Number=number, **rates | values) + list(members)
    return avp("Media-Component-Description", whole)


def audio(*more, port=4000, rate=41000, ue=UE, **values):
    return component(1, sub(1, flows(port, ue)), *more, Media_Type=AUDIO, rate=rate, **values)


def video(*more, ue=UE, **values):
    return component(2, sub(1, flows(4002, ue)), *more, Media_Type=VIDEO, rate=900000, **values)


def text():
    return component(3, sub(1, flows(4004)), Media_Type=TEXT)


def signalling():
    """A subscription to the status of the signalling path (TS 29.214 clause 4.4.5)."""
    return component(0, sub(0, Flow_Usage=2))


def as_kamailio(*kinds, ue=UE, hold=False):
    """The AVPs of Kamailio's AAR for a call, with docker_open5gs's `include_rtcp_fd`."""
    found = [avp("AF-Application-Identifier", "IMS Services"), *actions(1, 2, 3, 4, 5, 6, 12)]
    for kind in kinds:
        number, port, rate = {AUDIO: (1, 4000, 41000), VIDEO: (2, 4002, 900000)}[kind]
        codecs = [
            avp("Codec-Data", f"{label}\nm=media {at} RTP/AVP 96\r\na={way}\r\n\0")
            for label, at, way in (
                ("uplink\noffer", port, "sendonly" if hold else "sendrecv"),
                ("downlink\nanswer", port + 1000, "recvonly" if hold else "sendrecv"),
            )
        ]
        both = sub(number, flows(port, ue) + flows(port + 1, ue), Flow_Usage=0)
        found.append(component(number, both, *codecs, Media_Type=kind, Flow_Status=2, rate=rate))
    return found


def actions(*numbers):
    return [avp("Specific-Action", number) for number in numbers]


def supported(feature_list, *bits):
    mask = sum(1 << bit for bit in bits)
    members = avps(Vendor_Id=TGPP, Feature_List_ID=feature_list, Feature_List=mask)
    return avp("Supported-Features", members)


def agreed(answer):
    """The bits of each feature list in an answer."""
    return {
        group["Feature-List-ID"]: [bit for bit in range(32) if group["Feature-List"] >> bit & 1]
        for group in answer.all("Supported-Features")
    }


def again(request):
    """The request as it is retransmitted."""
    return request[:4] + b"\xd0" + request[5:12] + b"copy" + request[16:]
