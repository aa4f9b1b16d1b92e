"""Finding events, and erasing a subscriber's."""

import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nf.base.errors import UserError
from nf.bsf.rules.ue import address_term
from nf.events.model import Event, Subject, Ue
from nf.history.matching import Subscriber
from tests.support.bindings import SUPI, discover, register
from tests.support.dump import traces
from tests.support.history import history, steps, wanted

OTHER, GPSI, UE = "imsi-001010000000002", "msisdn-491701234567", "10.45.0.2"


@pytest.mark.any_topology
async def test_pages_give_each_event_of_every_process_once_while_more_come(serve):
    nodes = [await serve(jobs=False), await serve(jobs=False)]

    def write(numbers):
        for n in numbers:
            event = Event(session=b"s", failed=n % 7 == 0, detail=str(n))
            nodes[n % 3 == 0].app.services.recorder.write(event)

    write(range(1500))
    expected = [event.why for event in await history(nodes[0], 1500)]
    seen, cursor = [], ""
    while cursor is not None:
        page = await nodes[0].app.services.history.page(wanted(), 211, cursor)
        seen, cursor = seen + [event.why for event in page.items], page.next
        write(range(2000, 2050))
    assert seen[::-1] == expected
    assert sorted(map(int, seen)) == list(range(1500))


async def test_each_filter_narrows_the_search(node):
    path = await register(node.http, gpsi=GPSI, ipv6Prefix="2001:db8:1::/64")
    await register(node.http, supi=OTHER, ipv4Addr="10.46.0.2")
    between = time.time()
    await node.http.delete(path)
    await discover(node.http, ipv6Prefix="2001:DB8:1::9/128")
    await history(node, 4)

    async def count(**given):
        return len(await history(node, 0, **given))

    assert await count(supi=SUPI.removeprefix("imsi-")) == await count(gpsi="+49 170 1234567") == 3
    assert (await count(address="10.46.0.0/16"), await count(address="2001:db8:1::9")) == (1, 3)
    assert (await count(until=between), await count(supi=SUPI, since=between)) == (2, 2)
    assert (await count(errors=True), await count(supi=OTHER, errors=True)) == (1, 0)
    assert await count(supi=SUPI[:-1]) == await count(session="s") == 0


@pytest.mark.parametrize("cursor", ["x", "1.0_zz_1", "inf__0"])
async def test_a_cursor_that_was_not_given_is_refused(node, cursor):
    with pytest.raises(UserError, match="cursor"):
        await node.app.services.history.page(wanted(), 1, cursor)


@given(st.lists(st.sampled_from([SUPI, OTHER, "", "miss", "gpsi"]), min_size=1))
def test_a_failure_at_an_address_is_its_last_holder_s(happenings):
    ours = Subscriber({SUPI}, [address_term(UE)])
    ues = {"miss": Ue(addresses=[UE]), "gpsi": Ue("", GPSI, [UE])}
    events = [
        Subject(ue=ues.get(each, Ue(each, "", [UE])), failed=each in ues) for each in happenings
    ]
    holder, expected = next((each for each in happenings if each not in ues), SUPI), []
    for place, each in enumerate(happenings):
        holder = holder if each in ues else each
        expected += [place] * (holder == SUPI)
    assert list(ours.own_among(zip(events, range(len(events)), strict=True))) == expected


@pytest.mark.any_topology
async def test_an_erased_subscriber_leaves_the_history_and_the_next_holder_stays(node, redis):
    await node.http.delete(await register(node.http, gpsi=GPSI))
    await discover(node.http, ipv4Addr=UE)
    await discover(node.http, gpsi=GPSI)
    await register(node.http, supi=OTHER)
    await register(node.http, ipv4Addr="10.45.0.3")
    await discover(node.http, ipv4Addr="10.45.0.3", supi=OTHER)
    await history(node, 7)
    erased = (await node.ops.post("/admin/v1/erase", json={"supi": SUPI})).json()["erased"]
    await discover(node.http, supi=f"{SUPI[:-1]}9")
    left = await history(node, 3)
    assert erased["historyEvents"] == 6
    assert steps(left)[:2] == [
        ("bsf.register", "201", ""),
        ("bsf.discover", "204", "binding_differs"),
    ]
    assert f"its supi is (erased) (asked: {OTHER})" in left[1].why
    assert not traces(redis, SUPI, GPSI)
