import msgspec
import pytest

from nf.bsf.model import PcfBinding
from nf.bsf.rules.pcfs import is_at, place, same_pcf
from tests.support.bindings import PCF_A, PCF_B

NAME = {"pcfFqdn": "pcf.example.org"}
V4, V6 = {"ipv4Address": "192.0.2.1", "port": 80}, {"ipv6Address": "2001:db8::1"}


def model(members):
    return msgspec.convert(members, PcfBinding)


def points(*each):
    return {"pcfIpEndPoints": each}


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        (NAME, {"pcfFqdn": "PCF.example.org."}, True),
        (NAME, NAME | points(V4) | {"pcfId": PCF_A}, True),
        (NAME | {"pcfId": PCF_A}, points(V4) | {"pcfId": PCF_A.upper()}, True),
        (points(V4, V6), points({"ipv6Address": "2001:db8:0::1"}, V4), True),
        (NAME | {"pcfId": PCF_A}, NAME | {"pcfId": PCF_B}, False),
        (NAME | points(V4), NAME | points(V6), False),
        (NAME, points(V4), False),
        (points(V4), points(V4 | {"port": 81}), False),
        ({"pcfFqdn": "http://192.0.2.1:80"}, {"pcfFqdn": "http://192.0.2.1:81"}, False),
        ({"pcfFqdn": "http://192.0.2.1/a"}, {"pcfFqdn": "http://192.0.2.1/b"}, False),
    ],
)
def test_ids_or_else_addresses_tell_pcfs_apart(one, other, same):
    both = [model(one), model(other)]
    assert [same_pcf(newest, both) for newest in both] == [same, same]


@pytest.mark.parametrize(
    ("members", "hits", "misses"),
    [
        (NAME | points({"port": 80}), "PCF.example.org. pcf.example.org:80", "pcf example.org"),
        (points(V4, V6), "192.0.2.1 192.0.2.1:80 2001:DB8:0::1 [2001:db8::1]", "192.0.2.1:81"),
        ({"pcfFqdn": "http://192.0.2.7:8000"}, "192.0.2.7 http://192.0.2.7:8000/", "192.0.2.70"),
        ({"pcfDiamHost": "rx.example.org", "pcfId": PCF_A}, f"rx.example.org {PCF_A}", PCF_B),
        ({"pcfFqdn": "http://[broken"}, "http://[broken", "broken"),
    ],
)
def test_a_pcf_is_found_however_its_address_is_written(members, hits, misses):
    assert all(is_at(model(members), place(text)) for text in hits.split())
    assert not any(is_at(model(members), place(text)) for text in misses.split())
