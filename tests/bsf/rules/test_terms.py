from ipaddress import IPv4Network, IPv6Network

from hypothesis import given
from hypothesis import strategies as st

from nf.bsf.rules import terms
from nf.bsf.rules.record import Record, decode_record, digest, encode_record


@given(st.ip_addresses(v=6), st.integers(0, 128))
def test_every_spelling_of_a_prefix_is_one_term(address, length):
    network = IPv6Network((address, length), strict=False)
    spellings = (f"{address}/{length}", f"{address.exploded.upper()}/{length}", str(network))
    assert {terms.ipv6_prefix(text) for text in spellings} == {
        b"6" + bytes([length]) + network.network_address.packed
    }


@given(st.ip_addresses(v=4), st.integers(0, 2**32 - 1), st.integers(0, 32), st.integers(0, 32))
def test_an_address_shortens_to_a_route_exactly_when_it_lies_inside(address, noise, bits, length):
    network = IPv4Network((int(address) ^ (noise >> bits), length), strict=False)
    covered = terms.shortened(terms.ipv4(str(address)), length) == terms.ipv4_network(str(network))
    assert covered == (address in network)


def test_the_released_format_stays():
    assert digest(terms.ipv4("10.45.0.2")) == b"0255eac51c983f64"
    assert digest(terms.ipv6_prefix("2001:db8::/64")) == b"9b7b1c953037ef53"
    assert digest(terms.supi("imsi-001010000000001")) == b"171b32aaff1032a5"
    assert terms.subnet(terms.ipv6("2001:db8::1")) == b"n" + bytes.fromhex("20010db800000000")
    stored = b"\x95\xc4\x02{}\xc4\x00\x01\x02\x03"
    assert encode_record(Record(b"{}", b"", 1, 2, 3)) == stored
    assert decode_record(b"\x96" + stored[1:] + b"\x04") == Record(b"{}", b"", 1, 2, 3)
