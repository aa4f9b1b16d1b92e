"""From the AVPs of an AAR to the BSF's question, and to the address that N5 is given."""

from ipaddress import IPv6Address, ip_network

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nf.bsf.lookup import PcfBinding, UeQuery
from nf.bsf.rules import terms
from nf.diameter.message import Avps, avp
from nf.rx.rules import avps
from nf.rx.rules.ue import ue_query

IPV4, IPV6 = bytes([10, 45, 0, 2]), IPv6Address("2001:db8::7").packed


@given(st.ip_addresses(v=6), st.integers(0, 128), st.booleans())
def test_a_prefix_is_asked_for_as_one_unless_it_has_bits_beyond_its_length(address, length, cut):
    network = ip_network((address, length), strict=False)
    value = network.network_address.packed[: -(-length // 8)] if cut else address.packed
    asked = ue_query(Avps(avp(avps.FRAMED_IPV6_PREFIX, bytes([0, length]) + value)))
    is_prefix = cut or address == network.network_address
    expected = terms.ipv6_prefix(str(network)) if is_prefix else terms.ipv6(str(address))
    assert asked.as_discovery().terms == (expected,)


def test_a_request_that_names_only_a_network_asks_for_no_ue():
    assert ue_query(Avps(avp(avps.CALLED_STATION_ID, b"ims"))) is None


@pytest.mark.parametrize(
    ("query", "held", "address"),
    [
        (UeQuery(IPV4, IPV6), {"ipv4_addr": "10.45.0.2"}, "10.45.0.2"),
        (UeQuery(IPV4, IPV6), {"ipv6_prefix": "2001:db8::/64"}, "2001:db8::7"),
        (UeQuery(IPV4), {"ipv6_prefix": "2001:db8::/64"}, "10.45.0.2"),
        (UeQuery(ipv6=IPV6), {"ipv4_addr": "10.45.0.2"}, "2001:db8::7"),
        (UeQuery(supi="imsi-1"), {"ipv4_addr": "10.0.0.1", "ipv6_prefix": "::/64"}, "10.0.0.1"),
        (UeQuery(supi="imsi-1"), {"ipv6_prefix": "2001:db8::5/64"}, "2001:db8::"),
        (UeQuery(supi="imsi-1"), {}, "None"),
    ],
)
def test_the_pcf_is_given_the_address_by_which_it_knows_the_ue(query, held, address):
    assert str(query.address_in(PcfBinding(**held))) == address
