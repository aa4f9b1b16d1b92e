import json

import pytest

from nf.bdt.model.data_types import MAX_AREAS
from nf.bdt.model.places import MAX_PLACES
from nf.bdt.service import Bdt
from nf.bdt.settings import BdtSettings
from nf.bdt.store.keys import CONDITIONS
from tests.bdt.consumer import POLICIES, TWO_AREAS, degrade, settled, tais, wish
from tests.bdt.replica import Replica
from tests.support.node import eventually


async def test_a_plan_keeps_the_form_and_digests_that_the_first_release_gives_it(store):
    await Replica(store, areas=TWO_AREAS).start()
    plan, *digests = await store.read("HMGET", CONDITIONS, "plan", "digest", "layout")
    assert json.loads(plan)["areas"]["north"]["places"] == tais(1)
    assert digests == [b"03d6686899060e61b87e04b791ffd614", b"c36f51ee61b48dab5731f7461039e55a"]


async def test_a_large_plan_is_compressed(store, monkeypatch):
    monkeypatch.setattr("nf.bdt.rules.plan.MAX_PLAIN_BYTES", 100)
    replica = Replica(store, areas=TWO_AREAS)
    await replica.start()
    assert b"north" not in await store.read("HGET", CONDITIONS, "plan")
    assert (await Bdt(BdtSettings(), store).stored.conditions.current()).plan == replica.plan


async def test_a_degradation_does_not_make_workers_read_the_plan_again(serve, store):
    node = await serve(bdt={"areas": TWO_AREAS})
    await settled(store)
    worker = Bdt(BdtSettings(), store).stored.conditions
    before = await worker.current()
    await degrade(node, 8, 9)
    after = await worker.current()
    assert after.degradations
    assert after.plan is before.plan


def full_area(number):
    ids = range(number * MAX_PLACES, (number + 1) * MAX_PLACES)
    times = [f"{minute // 60:02}:{minute % 60:02}" for minute in range(0, 2 * 168 * 4, 4)]
    return {
        "name": f"area-{number}",
        "tais": [f"001-01-{n:06x}" for n in ids],
        "ncgis": [f"001-01-{n:09x}" for n in ids],
        "ecgis": [f"001-01-{n:07x}" for n in ids],
        "ran_nodes": [f"001-01-gNB24-{n:06x}" for n in ids],
        "rating_group": 1000 + number,
        "periods": [
            {"start": start, "stop": stop, "downlink": "2 Gbps"}
            for start, stop in zip(times[::2], times[1::2], strict=True)
        ],
    }


@pytest.mark.slow
@pytest.mark.timeout(400)
async def test_a_plan_at_every_limit_is_published_and_served(serve, store):
    await serve(bdt={"areas": list(map(full_area, range(MAX_AREAS)))})
    await eventually(lambda: store.read("HEXISTS", CONDITIONS, "digest"), 200)
    other = await serve(jobs=False)
    request = wish(nwAreaInfo=tais(MAX_AREAS * MAX_PLACES - 1))
    offers = (await other.http.post(POLICIES, json=request, timeout=100)).json()["bdtPolData"]
    assert {offer["ratingGroup"] for offer in offers["transfPolicies"]} == {999 + MAX_AREAS}
