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
        (
            "supi",
            "imsi-001010001",
            ["IMSI: 001010001", "imsi-00101\u00a00001", "'imsi-001010001',"],
        ),
        (
            "supi",
            "imsi-001010000000001",
            ["sip:001010000000001@ims.mnc001.mcc001.3gppnetwork.org"],
        ),
        ("gpsi", "msisdn-4917012", ["0049 170 12", "+49 (0)170/12", "tel:+49-170-12;x=y"]),
        (
            "gpsi",
            "msisdn-4917012",
            ["\u202a+49\u202f170\u201112\u202c", '"A" <sip:+4917012@a.test>'],
        ),
        ("gpsi", "extid-ue@example.org", ["ue@example.org"]),
    ],
)
def test_an_identity_needs_no_prefix(member, stored, typed):
    for text in typed:
        wanted = Criteria(**{member: text})
        assert wanted.admit(PcfBinding(**{member: stored}))
        assert not wanted.admit(PcfBinding(**{member: stored + "1"}))
    assert not Criteria(**{member: ""}).admit(PcfBinding())


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        (
            "10.45.0.2",
            ["10.45.0.2:5060", "\u201c10.45.0.2\u201d", "::ffff:10.45.0.2", "10.45.0.2,"],
        ),
        ("10.45.0.2", ["<sip:a@10.45.0.2:5060;transport=udp>", '"ipv4Addr": "10.45.0.2",']),
        ("2001:db8::7", ["[2001:DB8::7]:5060", "[2001:db8::7]", "c=IN IP6 2001:db8::7"]),
        ("aa-bb-cc-dd-ee-0f", ["aabb.ccdd.ee0f", "MAC AA:BB:CC:DD:EE:0F", "aa bb cc dd ee 0f"]),
    ],
)
def test_an_address_may_be_pasted(clean, typed):
    assert {Criteria(address=each).address_term for each in typed} == {
        Criteria(address=clean).address_term
    }


@pytest.mark.parametrize(
    "given",
    [{"supi": text} for text in ("00101O0001", "imsi-", "msisdn-4917012", "+4917012", "bob")]
    + [{"gpsi": text} for text in ("0170 12", "imsi-001010001", "+49 call me")],
)
def test_an_odd_identity_is_looked_for_but_not_understood(given):
    assert Criteria(**given).admit(PcfBinding(**given))
    with pytest.raises(CriterionError, match="not understood"):
        Criteria(**given).check_understood()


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
    + [("address", text) for text in ("192.168.100.256", "10.45.0.2:", "[::1")]
    + [("pcf", text) for text in ("", " ", "192.0.2.0/24", "*.example.org", "a,b")],
)
def test_what_could_never_match_is_refused(criterion, text):
    with pytest.raises(CriterionError) as refusal:
        Criteria(**{criterion: text})
    assert refusal.value.criterion == criterion


@pytest.mark.parametrize("typed", ["pcf:7777", "PCF: pcf", "'http://pcf:7777/'", "pcf:7777,"])
def test_a_host_may_be_called_as_its_label_is(typed):
    assert Criteria(pcf=typed).admit(PcfBinding(pcf_fqdn="pcf:7777"))


def test_a_diameter_uri_spares_a_pcf_on_another_port():
    wanted = Criteria(pcf="aaa://pcf.test:3868;transport=tcp")
    assert wanted.admit(PcfBinding(pcf_diam_host="pcf.test"))
    assert wanted.admit(PcfBinding(pcf_diam_host="aaa://pcf.test:3868"))
    assert not wanted.admit(PcfBinding(pcf_diam_host="aaa://pcf.test:3869"))
    assert not wanted.admit(PcfBinding(pcf_fqdn="pcf.test:7777"))


@pytest.mark.parametrize("given", ["msisdn-0900000000", "msisdn-004917012", "imsi-012345678"])
def test_a_well_formed_identity_means_just_itself(given):
    wanted = Criteria(supi=given) if given.startswith("imsi") else Criteria(gpsi=given)
    wanted.check_understood()
    assert wanted.supis + wanted.gpsis == [given]


@pytest.mark.parametrize(
    ("criterion", "text"),
    [
        ("subnet", "10.45.0.0/1\u2026"),
        ("address", "10.45.0.2..."),
        ("address", "10.45.0.2\u00b9"),
        ("address", "<sip:a@10.45.0.2>, <sip:b@10.45.0.3>"),
        ("address", "fe80::1%eth0 fe80::2%eth0"),
        ("supi", "imsi-00101000000001/2"),
        ("supi", "00101000000001\u2026"),
        ("gpsi", "+49 170 1234567/8"),
        ("gpsi", "<tel:+4917012>, <tel:+4917013>"),
        ("gpsi", "tel:1234567;phone-context=+49170"),
        ("pcf", "aaa://a.test;transport=tcp, aaa://b.test"),
    ],
)
def test_a_cut_or_doubled_value_is_not_taken_for_another(criterion, text):
    with pytest.raises(CriterionError):
        Criteria(**{criterion: text}).check_understood()
