import random
from ipaddress import IPv4Network, IPv6Network

import pytest

from nf.bsf.model import PcfBinding
from nf.bsf.procedures.operator.criteria import Criteria, CriterionError


@pytest.mark.parametrize(
    ("member", "stored", "typed"),
    [
        ("supi", "imsi-001010001", ["001010001", "IMSI-001010001", "001 01 0001", "001-01-0001"]),
        ("supi", "001010001", ["001010001"]),
        ("supi", "nai-ue@example.org", ["ue@example.org", " nai-ue@example.org"]),
        ("gpsi", "msisdn-15550001", ["15550001", "+1 (555) 0001"]),
        ("gpsi", "extid-ue@example.org", ["ue@example.org"]),
    ],
)
def test_an_identity_needs_no_prefix(member, stored, typed):
    for text in typed:
        wanted = Criteria(**{member: text})
        assert wanted.admit(PcfBinding(**{member: stored}))
        assert not wanted.admit(PcfBinding(**{member: stored + "1"}))
    assert not Criteria(**{member: ""}).admit(PcfBinding())


def test_a_subnet_holds_the_addresses_and_prefixes_wholly_within_it():
    rng, outcomes = random.Random(1), set()

    def some(family, bits, length):
        return family((rng.getrandbits(4) << bits - 4, length), strict=False)

    for _ in range(500):
        ipv4, ipv6 = some(IPv4Network, 32, 32), some(IPv6Network, 128, rng.randrange(7))
        subnet = some(*rng.choice([(IPv4Network, 32), (IPv6Network, 128)]), rng.randrange(5))
        session = PcfBinding(ipv4_addr=str(ipv4.network_address), add_ipv6_prefixes=(str(ipv6),))
        inside = (ipv4 if subnet.version == 4 else ipv6).subnet_of(subnet)
        assert Criteria(subnet=str(subnet)).admit(session) == inside
        outcomes.add(inside)
    assert outcomes == {True, False}


@pytest.mark.parametrize(
    ("criterion", "text"),
    [("subnet", text) for text in ("", "10.45.0.0", "10.45/16", "10.45.0.0/33")]
    + [("pcf", text) for text in ("", " ", "192.0.2.0/24", "*.example.org", "a,b")],
)
def test_what_could_never_match_is_refused(criterion, text):
    with pytest.raises(CriterionError) as refusal:
        Criteria(**{criterion: text})
    assert refusal.value.criterion == criterion
