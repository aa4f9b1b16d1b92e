"""SMFs end up with what the store holds, after it has gone back in time."""

import pytest

from nf.pfd.procedures import recovery
from tests.pfd.support import SOUTH, fetch_all, pfd, provision, replay, settled, subscribe
from tests.support.node import eventually, start_node
from tests.support.rollback import snapshot

BEFORE = {"kept": {"p": "1"}, "edited": {"p": "1", "q": "1"}, "removed": {"p": "1"}}
LOST = {"kept": {"p": "1"}, "edited": {"p": "2", "q": "1", "r": "1"}, "added": {"p": "1"}}


@pytest.fixture(autouse=True)
def poll_seconds(request, monkeypatch):
    """Lets notifiers notice a rollback soon, unless the test wants a change to come first."""
    monkeypatch.setattr(recovery, "_POLL_SECONDS", getattr(request, "param", 0.1))


async def told(store, catalogue):
    await provision(store, catalogue, prune=True)
    await settled(store)


async def converged(node, receiver, names):
    wanted = await fetch_all(node.http)
    assert set(wanted) == set(names)
    await eventually(lambda: replay(receiver.requests) == wanted)


@pytest.mark.parametrize("features", ["0", "1"])
async def test_a_lost_change_is_undone_at_the_subscriber(node, store, redis, receiver, features):
    await subscribe(node.http, receiver.url, features)
    await told(store, BEFORE)
    roll_back = snapshot(redis)
    await told(store, LOST)
    assert set(replay(receiver.requests)) == set(LOST)
    roll_back()
    await converged(node, receiver, BEFORE)


@pytest.mark.parametrize("poll_seconds", [1.0], indirect=True)
async def test_the_next_change_is_not_partial_on_the_lost_one(node, store, redis, receiver):
    await subscribe(node.http, receiver.url, "1")
    await told(store, BEFORE)
    roll_back = snapshot(redis)
    await told(store, LOST)
    heard = len(receiver.requests)
    roll_back()
    await told(store, BEFORE | {"edited": {"p": "1", "q": "2"}})
    await converged(node, receiver, BEFORE)
    assert not any(item.get("partialFlag") for r in receiver.requests[heard:] for item in r.json)
    await told(store, BEFORE | {"edited": {"p": "1", "q": "3"}})
    assert receiver.requests[-1].json[0]["partialFlag"]


async def test_a_repair_that_is_itself_lost_is_made_again(node, store, redis, receiver):
    await subscribe(node.http, receiver.url)
    await told(store, BEFORE)
    roll_back = snapshot(redis)
    await told(store, LOST)
    receiver.respond, heard = lambda _: 500, len(receiver.requests)
    roll_back()
    await eventually(lambda: store.read("ZSCORE", b"nf:{pfd}:removals", "added"))
    # Only once the notifier has read the repair can it notice its loss.
    await receiver.received(heard + 1)
    await receiver.stop()
    roll_back()
    receiver.respond = lambda _: 204
    await receiver.start()
    await settled(store)
    await converged(node, receiver, BEFORE)


async def test_applications_older_than_forgotten_removals_are_sent_too(
    node, store, redis, receiver
):
    await subscribe(node.http, receiver.url)
    await told(store, BEFORE | {f"app{n}": {"p": "1"} for n in range(300)})
    await told(store, BEFORE)
    await told(store, BEFORE | {"last": {"p": "1"}})
    assert int(await store.read("HGET", b"nf:{pfd}:state", "horizon"))
    roll_back = snapshot(redis)
    await told(store, LOST)
    roll_back()
    await converged(node, receiver, [*BEFORE, "last"])


async def test_a_rollback_that_loses_no_change_sends_nothing(node, store, redis, receiver):
    await subscribe(node.http, receiver.url)
    await told(store, BEFORE)
    roll_back = snapshot(redis)
    (witness,) = (key for key in redis.keys() if b"witness:{pfd}" in key)  # noqa: SIM118
    stamp = await store.read("GET", witness)

    async def stamped_again():
        return await store.read("GET", witness) != stamp

    await eventually(stamped_again)
    roll_back()
    await eventually(stamped_again)
    await settled(store)
    assert len(receiver.requests) == 1


@pytest.mark.any_topology
@pytest.mark.parametrize("running", [True, False], ids=["running", "started afterwards"])
async def test_subscribers_follow_a_restore(
    serve, store, redis, receiver, command, tmp_path, running
):
    node = await serve(notifier={"enabled": False})
    await subscribe(node.http, receiver.url, "1")
    async with start_node(redis.url):
        await told(store, BEFORE)
        await command("backup", tmp_path / "file")
        await told(store, LOST)
        if running:
            await command("restore", tmp_path / "file", "--replace")
            await converged(node, receiver, BEFORE)
            return
    await command("restore", tmp_path / "file", "--replace")
    await converged(await serve(), receiver, BEFORE)


@pytest.mark.slow
async def test_subscribers_follow_a_restore_into_an_emptied_store(
    node, store, redis, receiver, operator, tmp_path
):
    await subscribe(node.http, receiver.url, "1")
    await told(store, BEFORE)
    await operator.text("backup", tmp_path / "file")
    await told(store, LOST)
    redis.flush()
    await eventually(lambda: any(b"witness:{pfd}" in key for key in redis.keys()))  # noqa: SIM118
    await operator.text("restore", tmp_path / "file")
    await converged(node, receiver, BEFORE)


@pytest.mark.parametrize("changed_since", [False, True])
async def test_a_pull_from_a_lost_version_gets_the_full_set(node, store, redis, changed_since):
    await provision(store, BEFORE)
    roll_back = snapshot(redis)
    await provision(store, LOST, prune=True)
    fetched = (await node.http.get(f"{SOUTH}/applications?supported-features=10")).json()
    held = [{key: item[key] for key in ("applicationId", "pfdTimestamp")} for item in fetched]
    roll_back()
    if changed_since:
        await provision(store, {"edited": {"p": "1", "q": "2"}})
    pulled = (await node.http.post(f"{SOUTH}/applications/partialpull", json=held)).json()
    assert {i["applicationId"]: (i.get("partialFlag"), i.get("pfds")) for i in pulled} == {
        "edited": (None, [pfd("p", "1"), pfd("q", "2" if changed_since else "1")]),
        "added": (None, None),
    }
