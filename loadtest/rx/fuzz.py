"""`python -m loadtest.rx.fuzz`: damaged messages through everything that reads a peer's bytes."""

import random
from collections import Counter

import click
import msgspec

from loadtest.rx import messages
from nf.bsf.lookup import Ue
from nf.diameter import codes
from nf.diameter.message import HEADER_LENGTH, DiameterError, Message, framed_length
from nf.diameter.node import Node
from nf.rx.model import Route, Translation
from nf.rx.rules import forwarding
from nf.rx.rules.avps import GROUPED, RX
from nf.rx.rules.n5 import events, features, requests
from nf.rx.rules.ue import ue_query

_NODE = Node(b"bsf.test", b"test", RX, GROUPED)
_ROUTE = Route(b"pcf.test", b"test", b"af.test")
_TELLING = (0, 1, 3, 4, 7, 8, 12, 0x40, 0x80, 0xFF)


def run(seed: int, count: int) -> Counter[int]:
    """How often each result came. Any other exception is a fault, and names the message."""
    chance, samples, outcomes = random.Random(seed), _samples(), Counter[int]()
    for _ in range(count):
        data = _damaged(chance, chance.choice(samples))
        try:
            outcomes[_read(data)] += 1
        except Exception as fault:
            fault.add_note(f"The message was {data.hex()}")
            raise
    return outcomes


def _samples() -> list[bytes]:
    proxy = messages.avp("Proxy-Info", messages.avps(Proxy_Host="a.test", Proxy_State="s"))
    known: dict[str, object] = {
        "Called_Station_Id": "ims",
        "IP_Domain_Id": "a",
        "Specific_Action": 2,
    }
    features = messages.avps(Vendor_Id=messages.TGPP, Feature_List_ID=1, Feature_List=51)
    known |= {"Supported_Features": features, "Required_Access_Info": 0, "MPS_Identifier": "m"}
    made = [
        messages.aar(
            "s;1", "10.45.0.2", messages.voice(), messages.subscriber(1, "00101"), **known
        ),
        messages.aar("s;2", "2001:db8::/64", proxy, Destination_Host="b.test", Route_Record="c"),
        messages.termination("s;3", Vendor_Specific_Application_Id=messages.capabilities()[:2]),
    ]
    return [each[:12] + bytes(8) + each[20:] for each in made]


def _damaged(chance: random.Random, sample: bytes) -> bytes:
    data = bytearray(sample)
    for _ in range(chance.randint(1, 4)):
        at, span = chance.randrange(len(data)), 4 * chance.randint(1, 16)
        match chance.randrange(8):
            case 0:
                del data[max(at & ~3, HEADER_LENGTH) : (at & ~3) + span]
            case 1:
                data += data[at & ~3 : (at & ~3) + span]
            case 2 | 3:
                data[at] = chance.choice(_TELLING)
            case _:
                data[at] ^= 1 << chance.randrange(8)
    if chance.random() < 0.9:
        data[1:4] = len(data).to_bytes(3)
    return bytes(data)


def _read(data: bytes) -> int:
    request = Message(data[:HEADER_LENGTH])
    try:
        length = framed_length(data, 0, len(data))
        if (request := Message(data[:length], GROUPED)).flaw:
            raise request.flaw
        request.required(codes.SESSION_ID)
        request.identity(codes.ORIGIN_HOST)
        _NODE.check_capabilities(request)
        ue_query(request)
        _translate(request)
        sent, result = forwarding.to_pcf(request, _ROUTE.via, _ROUTE), codes.SUCCESS
    except DiameterError as error:
        sent, result = _NODE.refusal(request, error).data, error.result
    if framed_length(sent, 0, len(sent)) != len(sent) or Message(sent).flaw:
        raise AssertionError(f"we would send the malformed {sent.hex()}")
    return result


def _translate(request: Message) -> None:
    known = requests.information_after({"afAppId": "a"}, request, Ue(), b"")
    session = Translation(b"s", b"af.test", b"test", "", known, events.actions(request), [], "/1")
    msgspec.json.encode(requests.patches(request, session, session, "callback"))
    features.answer(request, features.of_request(request))


@click.command(context_settings={"show_default": True})
@click.option("--seed", default=0)
@click.option("--count", default=500_000, help="Messages to try.")
def main(seed: int, count: int) -> None:
    """Read damaged Diameter messages, and print how often each result came."""
    for result, times in sorted(run(seed, count).items()):
        click.echo(f"{result} {times:>9,}")


if __name__ == "__main__":
    main()
