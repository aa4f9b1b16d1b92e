"""What the one search box makes of its text."""

import pytest

from nf.admin.ues import interpretations
from nf.bsf.procedures.operator.criteria import CriterionError


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        (" 10.45.0.2 ", ["address"]),
        ("10.45.0.0/16", ["subnet"]),
        ("2001:db8::1", ["address"]),
        ("2001:db8::/64", ["address", "subnet"]),
        ("2001:db8::/48", ["subnet"]),
        ("00:00:5E:00:53:01", ["address"]),
        ("00-00-12-00-53-01", ["address", "supi", "gpsi"]),
        ("IMSI-001010000000001", ["supi"]),
        ("001010000000001", ["supi", "gpsi"]),
        ("491700000001", ["supi", "gpsi", "address"]),
        ("+49 170 0000001", ["gpsi"]),
        ("meter@example.org", ["supi", "gpsi"]),
        ("aaaaaaaa-0000-4000-8000-000000000001", ["pcf id"]),
        ("pcf.example.org:7777", ["pcf"]),
        ("10.0.0.1:7777", ["address", "pcf"]),
        ("IMSI 00101 0000000001", ["supi"]),
        ('"gpsi": "msisdn-491700000001",', ["gpsi"]),
        ("<sip:+491700000001@ims.example.org;user=phone>", ["gpsi"]),
        ("sip:001010000000001@10.45.0.2:5060", ["address", "supi", "gpsi"]),
        ("c=IN IP4 10.45.0.2", ["address"]),
        ("pcf:10.0.0.1", ["pcf 10.0.0.1"]),
        ("pcf:7777", ["pcf pcf:7777"]),
        ("supi: anything", ["supi"]),
    ],
)
def test_the_likeliest_reading_comes_first(text, meant):
    assert [
        str(each)[: len(m)] for each, m in zip(interpretations(text), meant, strict=True)
    ] == meant


@pytest.mark.parametrize(
    "text",
    ["10.45.0", "10.45.0.256", "10.45.0.0/33", "2001:db8:::1", "a b", "af;1;2", "sup\u0130 1"],
)
def test_a_mistyped_address_is_refused_rather_than_searched_for_as_a_pcf(text):
    with pytest.raises(CriterionError):
        interpretations(text)
