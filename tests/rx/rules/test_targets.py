"""Where a PCF is called."""

import msgspec
import pytest

from nf.bsf.lookup import PcfBinding, UeQuery
from nf.rx.rules.n5 import targets
from tests.support.n5 import SESSIONS

POINT = {"ipv4Address": "192.0.2.1", "port": 7777}


@pytest.mark.parametrize(
    ("name", "points", "tls", "roots"),
    [
        ("", [POINT, {"ipv6Address": "::1"}], False, ["http://192.0.2.1:7777", "http://[::1]:80"]),
        ("pcf", [POINT], True, ["https://pcf:7777", "https://192.0.2.1:7777"]),
        ("pcf", [{"port": 8000}], False, ["http://pcf:8000"]),
        ("pcf:8000", [], False, ["http://pcf:8000"]),
        ("https://pcf:8000/", [], False, ["https://pcf:8000"]),
    ],
)
def test_where_a_pcf_is_called(name, points, tls, roots):
    members = {"pcfFqdn": name, "pcfIpEndPoints": points}
    binding = msgspec.convert({n: value for n, value in members.items() if value}, PcfBinding)
    assert targets.of_binding(binding, UeQuery(bytes(4)), tls=tls).collections == [
        root + SESSIONS for root in roots
    ]
