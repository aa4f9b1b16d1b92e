import time

from redis.crc import key_slot

from nf.notifier.outbox import OUTBOX_LUA, Outbox
from nf.store.commands import Script


async def test_two_outboxes_share_a_slot_and_nothing_else(store, tmp_path):
    first, second = Outbox(store, "pfd"), Outbox(store, "reports", tag="pfd")
    assert first.keys[0] == b"nf:{pfd}:outbox:due"
    assert len({key_slot(key) for key in first.keys + second.keys}) == 1
    (mark := tmp_path / "mark.lua").write_text("outbox_add(ARGV[1])")
    await store.run(Script(OUTBOX_LUA, mark), second.keys, ["one"])
    assert await first.claim(10, 5) == ([], None)
    assert [claim.subscription for claim in (await second.claim(10, 5))[0]] == ["one"]


async def test_what_waited_when_redis_stepped_back_is_not_held_up(store):
    outbox, ahead = Outbox(store, "pfd"), int(time.time() + 3600) * 1000
    due, since, leases, *_ = outbox.keys
    for key in (due, since):
        await store.write("ZADD", key, ahead, "waiting", ahead, "leased")
    await store.write("HSET", leases, "leased", "claim")
    await store.write("ZADD", due, ahead, "backing-off")
    await store.write("ZADD", since, 1, "backing-off")
    claims, upcoming = await outbox.claim(10, 5)
    assert ([claim.subscription for claim in claims], upcoming) == (["waiting"], 5)
    assert float(await store.read("ZSCORE", due, "leased")) == claims[0].at + 5000
    assert float(await store.read("ZSCORE", due, "backing-off")) == ahead
