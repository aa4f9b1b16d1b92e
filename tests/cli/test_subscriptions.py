import asyncio
import json

import pytest

from tests.bdt import consumer
from tests.pfd.support import provision, subscribe
from tests.support.bindings import SUBSCRIPTIONS, SUPI, create, register
from tests.support.commands import invoke


@pytest.fixture
def run(redis):
    async def run(*arguments, status=0):
        line = ("subscriptions", *arguments, "--redis-url", redis.url)
        result = await asyncio.to_thread(invoke, *line)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.mark.any_topology
async def test_subscriptions_of_every_service_are_deleted(serve, store, redis, receiver, run):
    http = (await serve(notifier={"enabled": False})).http
    watch = {
        "events": ["PCF_PDU_SESSION_BINDING_REGISTRATION"],
        "notifUri": receiver.url,
        "notifCorreId": "c",
        "supi": SUPI,
        "snssaiDnnPairs": {"snssai": {"sst": 1}, "dnn": "internet"},
    }
    bsf = await create(http, SUBSCRIPTIONS, watch)
    pfd, kept = await subscribe(http, receiver.url), await subscribe(http, f"{receiver.url}/kept")
    bdt, _ = await consumer.create(http, consumer.wish(**consumer.warned_at(receiver)))
    booked = (await http.get(bdt)).json()["bdtPolData"]
    await register(http)
    await provision(store, {"video": {"p": "u"}})
    named = (bsf.rpartition("/")[2].upper(), pfd, bdt)

    async def listed():
        return {
            row["id"]: row["active"] for row in json.loads((await run("list", "--json")).stdout)
        }

    before = await listed()
    assert "none was deleted" in (await run("delete", *named, "absent", status=1)).stderr
    await run("delete", *named, "--service", "pfd", status=1)
    assert (await run("delete", *named, "--dry-run")).stdout.endswith("delete 3 subscriptions.\n")
    assert (len(before), await listed()) == (4, before)

    done = await run("delete", *named, "--json")
    assert [row["service"] for row in json.loads(done.stdout)] == ["bsf", "pfd", "bdt"]
    assert f"Store: {redis.url} " in done.stderr
    assert await listed() == {kept.rpartition("/")[2]: True, bdt.rpartition("/")[2]: False}
    assert [(await http.delete(path)).status_code for path in (bsf, pfd)] == [404, 404]
    policy = (await http.get(bdt)).json()
    assert (policy["bdtPolData"], policy["bdtReqData"].get("warnNotifReq")) == (booked, False)
    waiting = [await store.read("ZCARD", b"nf:{%s}:outbox:since" % tag) for tag in (b"bsf", b"pfd")]
    assert waiting == [0, 1]
