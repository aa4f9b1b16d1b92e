from hypothesis import given
from hypothesis import strategies as st

from nf.bsf.model import BsfSubscription
from nf.bsf.rules.events import EVENTS, Seen, corrections, events_between

PAIRS = [{"dnn": dnn, "snssai": {"sst": 1}} for dnn in ("ims", "internet")]
BINDINGS = {
    **{
        f"s{n}": Seen({"ipv4Addr": f"10.0.0.{n}", **PAIRS[n % 2]}, f"pair{n % 2}") for n in range(4)
    },
    **{f"u{n}": Seen({"pcfFqdn": f"pcf{n}.example.org"}) for n in range(2)},
}
views = st.sets(st.sampled_from(sorted(BINDINGS))).map(
    lambda names: {n: BINDINGS[n] for n in names}
)


def subscribed_to(events):
    return BsfSubscription(tuple(events), "http://127.0.0.1/", "c", "imsi-001010000000001")


def known(events):
    held = set()
    for event in events:
        (value,) = (value for name, value in event.items() if name != "event")
        subjects = map(str, value if isinstance(value, list) else [value])
        (held.difference_update if "DEREG" in event["event"] else held.update)(subjects)
    return held


@given(views, st.lists(views, max_size=4), views)
def test_whatever_was_lost_the_subscriber_ends_with_what_holds(survived, lost, current):
    states = [survived, *lost]
    undone = [e for pair in zip(states, lost, strict=False) for e in events_between(*pair)]
    heard = [*events_between({}, survived), *undone, *events_between(survived, current)]
    for notification in corrections(subscribed_to(EVENTS), undone, current):
        heard += notification["eventNotifs"]
    assert known(heard) == known(events_between({}, current))


def test_only_the_events_subscribed_to_are_sent():
    went = "PCF_PDU_SESSION_BINDING_DEREGISTRATION"
    undone = list(events_between({}, BINDINGS))
    (notification,) = corrections(subscribed_to([went]), undone, {"s0": BINDINGS["s0"]})
    assert [event["event"] for event in notification["eventNotifs"]] == [went] * 3
