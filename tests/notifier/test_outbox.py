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
