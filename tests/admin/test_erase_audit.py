"""Which parts of an audit entry name a subscriber."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nf.admin.erase.audit import Redaction, learn_deleted
from nf.admin.erase.search import Subscriber
from nf.base.words import listed
from nf.ops.audit import Entry
from nf.ops.audit_editing import StoredEntry

SUPI = "imsi-001010000000001"


def entry(action, ues, what="did it"):
    return StoredEntry(Entry("", "ada", "command", action, what, ues), frozenset(), 1)


def redacted(stored, supi=SUPI):
    who = Subscriber.typed(supi)
    who.gpsis, who.session_ids, who.ip_domains = {"msisdn-1555", "erased"}, {b"p;1, 2"}, {"east"}
    who.addresses = {"10.45.0.2", "2001:db8:1::/64", "02-00-00-00-00-01"}
    learn_deleted(who, [stored])
    redact = Redaction(who, {}, lambda address: address)
    once = redact(stored)
    assert redact(once) == once
    return once.entry


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("supi  IMSI-001010000000001\n, dnn ims", "supi (erased), dnn ims"),
        ("address 192.0.2.1, supi 001 01 0000000001", "address (erased), supi (erased)"),
        ("gpsi +1 (555), pcscf p.test", "gpsi (erased), pcscf p.test"),
        ("address 2001:DB8:1:0::7", "address (erased)"),
        ("address 02:00:00:00:00:01", "address (erased)"),
        ("address 10.45.0.2, ip domain east", "address (erased), ip domain east"),
        ("subnet 10.45.0.2/32", "subnet (erased)"),
        ("pcf p.test, session p;1, 2", "pcf p.test, session (erased)"),
        (f"session p;{SUPI};9", "session p;(erased);9"),
    ],
)
def test_criteria_lose_the_subscriber_however_they_were_typed(before, after):
    assert redacted(entry("bindings.purge", before)).ues == after


@pytest.mark.parametrize(
    "ues",
    [
        f"supi {SUPI}0",
        "address 10.45.0.2, supi 001010000000002",
        "address 10.45.0.2, gpsi 15556",
        "address 10.45.0.2, ip domain west",
        "address 10.45.0.20",
        "subnet 10.45.0.0/16",
        "pcf 10.45.0.2",
        "session p;1",
    ],
)
def test_the_criteria_for_others_stay(ues):
    assert redacted(entry("bindings.purge", ues)).ues == ues


def test_a_supi_in_the_description_goes_but_not_a_longer_name():
    assert redacted(entry("restore", "", f"/b/{SUPI}.backup")).what == "/b/(erased).backup"
    what = "nai-a@b.org, nai-a@b.org.uk"
    assert redacted(entry("restore", "", what), "a@b.org").what == "(erased), nai-a@b.org.uk"


@given(st.lists(st.sampled_from([SUPI, f"{SUPI}0", "imsi-2", ""]), max_size=13))
def test_a_deletion_keeps_the_bindings_of_others_through_any_two_erasures(supis):
    items = [f"{number:032x} {supi} 10.45.0.2" for number, supi in enumerate(supis)]
    first = redacted(entry("bindings.delete", listed(items)))
    second = redacted(entry("bindings.delete", first.ues), "2")
    kept = ["(erased)" if item.split(" ")[1] in (SUPI, "imsi-2") else item for item in items]
    assert second.ues == listed(kept)
