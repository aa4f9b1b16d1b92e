"""What becomes of a write whose peer has been refused."""

from tests.support.bindings import BINDINGS, SUPI, binding
from tests.support.history import history, steps
from tests.support.node import eventually, metric


async def test_a_write_that_is_held_only_after_its_refusal_is_recorded_when_it_ends(serve, redis):
    node = await serve(jobs=False, redis={"timeout": 1})
    await node.app.store.open()
    held, hurried = metric("nf_redis_held_writes"), {"3gpp-sbi-max-rsp-time": "200"}
    with redis.servers[0].stalled():
        assert (await node.http.post(BINDINGS, json=binding(), headers=hurried)).status_code == 503
        await eventually(lambda: metric("nf_redis_held_writes") > held)
    assert steps(await history(node, 2, supi=SUPI)) == [
        ("bsf.register", "503", "store_unavailable"),
        ("bsf.register", "", "held"),
    ]
