from hypothesis import given
from hypothesis import strategies as st

from nf.store.servers.epochs import View, agree, view_of

OLD, NEW = ("10.0.0.1", 6379), ("10.0.0.2", 6379)
HEARD, SILENT = {b"last-ok-ping-reply": b"300"}, {b"last-ok-ping-reply": b"2500"}
UP, DOWN = {b"flags": b"slave"}, {b"flags": b"s_down,slave"}


def said(named=OLD, flags=b"master", sentinels=(HEARD, HEARD), replicas=(UP, UP)):
    primary = {b"ip": b"10.0.0.1", b"port": b"6379", b"flags": flags, b"config-epoch": b"3"}
    return view_of(named, primary, sentinels, replicas)


def test_a_primary_is_avoided_from_the_verdict_until_the_promotion():
    assert said(flags=b"s_down,master").trouble == ""
    assert said(flags=b"s_down,o_down,master").trouble == "down"
    assert said(flags=b"master,failover_in_progress,force_failover").trouble == "switching"
    assert said(NEW, b"s_down,o_down,master,failover_in_progress") == View(NEW, 3, "", True, 2)
    assert said(flags=b"s_down,o_down,master", replicas=()).trouble == ""
    assert said(flags=b"s_down,o_down,master", replicas=(DOWN, DOWN)).trouble == ""


def test_a_sentinel_that_is_cut_off_counts_every_replica():
    assert said(sentinels=(HEARD, SILENT), replicas=(UP, DOWN)) == View(OLD, 3, "", True, 1)
    assert said(sentinels=(SILENT, SILENT), replicas=(UP, DOWN)) == View(OLD, 3, "", False, 2)
    assert not said(sentinels=(HEARD, SILENT, SILENT, SILENT)).majority
    assert said(sentinels=(SILENT,)).majority, "the other half cannot fail over either"
    assert said(sentinels=()).majority


@given(st.lists(st.tuples(st.integers(0, 5), st.booleans()), min_size=1), st.randoms())
def test_the_latest_epoch_wins_in_any_order(reports, random):
    views = [View((f"10.0.0.{epoch}", 1), epoch, "", majority, 2) for epoch, majority in reports]
    random.shuffle(views)
    assert agree(views, None).primary == (f"10.0.0.{max(reports)[0]}", 1)


def test_only_a_majority_takes_an_epoch_back():
    before = View(NEW, 4, "", True, 2)
    assert agree([View(OLD, 3, "", False, 2)], before) == View(NEW, 4, "", False, 2)
    assert agree([], before) == View(NEW, 4, "", False, 2)
    assert agree([View(OLD, 0, "", True, 2)], before).primary == OLD
    assert agree([], None) is None


def test_the_trouble_of_an_earlier_epoch_does_not_count():
    views = [View(OLD, 3, "down", True, 2), View(NEW, 4, "", True, 1)]
    assert agree(views, None) == View(NEW, 4, "", True, 1)
    assert agree([views[0], View(OLD, 3, "", True, 2)], None).trouble == "down"
