"""Finding events, and erasing a subscriber's."""

import asyncio
import math
import re
import time
from ipaddress import ip_network

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nf.base.errors import UserError
from nf.bsf.rules.ue import address_term
from nf.events.model import Event, Ue
from nf.events.parts import PARTS
from nf.history.addresses import Addresses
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


async def test_a_search_lets_requests_be_served_after_each_chunk(node):
    services, turns = node.app.services, set()
    for _ in range(2000):
        services.recorder.write(Event(session=b"s"))
    await history(node, 2000)
    listed = await services.recorder.stored.listing(PARTS, 0, math.inf)
    async for _ in services.recorder.stored.read(listed):
        asyncio.get_running_loop().call_soon(turns.add, len(turns))
    await asyncio.sleep(0)
    assert len(turns) == len(listed) > 1


@given(st.lists(st.sampled_from([SUPI, OTHER, "", "miss", "gpsi"]), min_size=1))
def test_a_failure_at_an_address_is_its_last_holder_s(happenings):
    ours = Subscriber({SUPI}, Addresses([address_term(UE)]))
    ues = {"miss": Ue(addresses=[UE]), "gpsi": Ue("", GPSI, [UE])}
    events = [
        Event(ue=ues.get(each, Ue(each, "", [UE])), failed=each in ues, operation="bsf.register")
        for each in happenings
    ]
    holder, expected = next((each for each in happenings if each not in ues), SUPI), []
    for place, each in enumerate(happenings):
        holder = holder if each in ues else each
        expected += [place] * (holder == SUPI)
    assert list(ours.own_among(zip(events, range(len(events)), strict=True))) == expected


async def test_a_late_deregistration_does_not_take_an_address_back(serve):
    node = await serve(bsf={"replace": "never"}, jobs=False)
    path = await register(node.http)
    await register(node.http, supi=OTHER)
    await node.http.delete(path)
    await discover(node.http, ipv4Addr=UE, dnn="ims")
    await history(node, 4)
    assert not await history(node, 0, supi=SUPI, errors=True)
    assert len(await history(node, 0, supi=OTHER, errors=True)) == 1


_ADDRESSES = st.sampled_from(
    [UE, "10.45.0.3", "10.45.0.0/24", "10.0.0.0/8", "::1", "::/64", "::/0", "02-00-00-00-00-01"]
)


@given(st.lists(_ADDRESSES), _ADDRESSES)
def test_addresses_overlap_as_their_networks_do(own, asked):
    def overlaps(one):
        return one == asked if "-" in one + asked else ip_network(one).overlaps(ip_network(asked))

    found = Addresses(map(address_term, own)).overlapping(asked)
    assert sorted(found) == sorted({address_term(each) for each in own if overlaps(each)})


async def test_erasing_what_is_nobody_s_supi_changes_nothing(node):
    await register(node.http, gpsi=GPSI)
    node.app.services.recorder.write(Event(failed=True, kind="notification"))
    before = await history(node, 2)
    typed = ("notification", "internet", UE, GPSI.removeprefix("msisdn-"))
    erasures = (node.ops.post("/admin/v1/erase", json={"supi": each}) for each in typed)
    for response in await asyncio.gather(*erasures):
        assert not any(response.json()["erased"].values())
    assert await history(node, 2) == before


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


async def test_an_erasure_leaves_the_events_of_others_readable(node, redis):
    await register(node.http, gpsi=GPSI)
    mentions = {"vendorSpecific-000001": {"number": 491701234567, "text": f"a\n{SUPI}"}}
    await register(node.http, supi=OTHER, ipv4Addr="10.45.0.3", **mentions)
    await discover(node.http, supi=OTHER, ipv4Addr=SUPI)
    await history(node, 3)
    await node.ops.post("/admin/v1/erase", json={"supi": SUPI})
    assert len(await history(node, 2, supi=OTHER)) == 2
    for found in await node.app.services.history.newest(wanted(), 9):
        assert not re.search(f"{SUPI}|491701234567", repr(found.event))


def test_a_failure_elsewhere_with_a_subscriber_s_old_session_id_is_not_its_own():
    ours = Subscriber({SUPI}, Addresses([address_term(UE)]), {b"s"})
    ues = [None, Ue(addresses=[UE]), Ue(addresses=["10.9.9.9"])]
    events = [(Event(session=b"s", failed=True, ue=ue), at) for at, ue in enumerate(ues)]
    assert list(ours.own_among(events)) == [0, 1]
