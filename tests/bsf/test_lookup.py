from ipaddress import IPv6Address, IPv6Network

from hypothesis import given
from hypothesis import strategies as st

from nf.bsf.lookup import PcfBinding, UeQuery
from nf.bsf.rules import terms


@given(st.ip_addresses(v=6), st.integers(0, 127), st.sampled_from([48, 64, 128]))
def test_the_pcf_gets_the_bound_address_only_for_another_in_its_subnet(bound, bit, length):
    asked = IPv6Address(int(bound) ^ 1 << bit)
    same_subnet = asked in IPv6Network((bound, 64), strict=False)
    one, other = (terms.subnet(terms.ipv6(str(each))) for each in (bound, asked))
    assert (one == other) == same_subnet
    sent = UeQuery(ipv6=asked.packed).address_in(PcfBinding(ipv6_prefix=f"{bound}/{length}"))
    assert sent == (bound if same_subnet and length == 128 else asked)


def test_the_pcf_gets_the_address_asked_for_if_the_binding_has_that_too():
    binding = PcfBinding(ipv6_prefix="2001:db8::1/128", add_ipv6_prefixes=("2001:db8::2/128",))
    asked = IPv6Address("2001:db8::2")
    assert UeQuery(ipv6=asked.packed).address_in(binding) == asked
