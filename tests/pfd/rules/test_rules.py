import pytest
from hypothesis import given
from hypothesis import strategies as st

from nf.pfd.model import Pfd
from nf.pfd.rules.history import HISTORY_DEPTH, Entry, difference, successor
from nf.pfd.rules.ipfilter import check_ip_filter_rule
from nf.pfd.rules.search import Search


@pytest.mark.parametrize(
    "rule",
    [
        "permit out ip from any to assigned",
        "permit in ip from 10.68.28.39 80 to any",
        "permit out ip from 172.30.0.144 43810 to 45.45.0.4 43810",
        "permit out icmp from any to assigned",
        "permit out udp from 10.200.136.98/32 23454 to assigned 1-65535",
        "permit out 6 from 192.0.2.77/24 80,443,8000-8080 to any",
        "permit out 17 from 2001:db8::/32 53, 853 to 2001:db8::5",
        "deny in 6 from !assigned to ! 192.0.2.1 22 established tcpflags syn,!ack",
        "PERMIT  OUT TCP FROM ANY TO ASSIGNED ",
    ],
)
def test_the_filter_rules_of_real_cores_are_accepted(rule):
    assert check_ip_filter_rule(rule) is None


@pytest.mark.parametrize(
    ("rule", "reason"),
    [
        ("192.0.2.1:80", "must look like"),
        ("permit out ip from any", "must look like"),
        ("permit out ٦ from any to any", "must look like"),
        ("allow out ip from any to any", "action 'allow'"),
        ("permit up ip from any to any", "direction 'up'"),
        ("permit out 256 from any to any", "protocol '256'"),
        ("permit out ip from 192.0.2.256 to any", "not an address"),
        ("permit out ip from any to 192.0.2.0/33", "not an address"),
        ("permit out ip from any to 192.0.2.0/255.255.255.0", "not an address"),
        ("permit out ip from example.org to any", "not an address"),
        ("permit out 6 from any 65536 to any", "not a port"),
        ("permit out 6 from any to any 90-80", "not a port"),
        ("permit out 6 from any to any 80,", "not a port"),
        ("permit out 6 from any to any 80 fragile", "'fragile' is not an option"),
    ],
)
def test_a_bad_filter_rule_is_told_what_is_wrong(rule, reason):
    with pytest.raises(ValueError, match=reason):
        check_ip_filter_rule(rule)


def history_of(versions):
    entry = Entry("app")
    for revision, urls in enumerate(versions, 1):
        pfds = tuple(Pfd(name, urls=(url,)) for name, url in urls.items())
        entry = Entry("app", revision, successor(entry, pfds, None))
    return entry


version = st.dictionaries(st.sampled_from("abcd"), st.sampled_from("xy"), min_size=1)


@given(st.lists(version, min_size=2, max_size=HISTORY_DEPTH + 4), st.data())
def test_a_difference_suits_the_version_seen_and_every_later_one(versions, data):
    entry = history_of(versions)
    seen = data.draw(st.integers(1, len(versions) - 1))
    update = difference(entry, seen)
    assert len(entry.application.history) <= HISTORY_DEPTH
    if len(versions) - seen > HISTORY_DEPTH:
        assert not update
        return
    for held in versions[seen - 1 :]:
        patched = held | {pfd.pfd_id: pfd.urls and pfd.urls[0] for pfd in update}
        assert {name: url for name, url in patched.items() if url} == versions[-1]


def test_nothing_builds_on_a_version_that_was_never_sent():
    entry = history_of([{"a": "x", "b": "x"}, {"a": "y", "b": "x"}])
    assert difference(entry, 1) == (Pfd("a", urls=("y",)),)
    assert difference(entry, 1, not_before=1) == ()


@pytest.mark.parametrize(
    ("text", "rule", "found"),
    [
        ("198.51.100.7", "permit out 6 from 198.51.100.0/24 443 to assigned", True),
        ('"198.51.100.7:443"', "permit in ip from any to 198.51.100.0/29", True),
        ("198.51.100.8", "permit in ip from any to 198.51.100.0/29", False),
        ("198.51.100.7", "permit out ip from !198.51.100.0/24 to any", False),
        ("198.51.0.0/16", "permit out ip from 198.51.100.7 to any", True),
        ("[2001:DB8::7]:443", "permit out ip from 2001:db8:0::/48 to assigned", True),
        ("https://www.a.example/x", r"^(.+\.)?a\.example$", True),
        ("xa.example", r"^(.+\.)?a\.example$", False),
    ],
)
def test_a_search_finds_the_rule_that_covers_it(text, rule, found):
    assert Search(text).finds(rule) == found
