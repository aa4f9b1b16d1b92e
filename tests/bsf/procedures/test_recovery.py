"""Subscribers and indexes end up agreeing with a store that has gone back in time."""

import pytest

from nf.bsf.rules import terms
from nf.bsf.rules.record import digest
from tests.bsf.procedures.test_subscriptions import heard, subscription
from tests.support.bindings import SUBSCRIPTIONS, create, found, register
from tests.support.node import eventually, start_node
from tests.support.rollback import snapshot


def known_to(receiver):
    held = set()
    for sign, *number in heard(receiver):
        (held.add if sign == "+" else held.discard)(int("".join(number)))
    return held


async def before(node, receiver):
    await create(node.http, SUBSCRIPTIONS, subscription(receiver))
    paths = [await register(node.http, ipv4Addr=f"10.45.0.{n}") for n in (1, 2)]
    await eventually(lambda: known_to(receiver) == {1, 2})
    return paths


async def lost(node, receiver, paths):
    await node.http.delete(paths[1])
    await register(node.http, ipv4Addr="10.45.0.3")
    await eventually(lambda: known_to(receiver) == {1, 3})


async def test_lost_events_are_undone_at_the_subscriber(node, redis, receiver):
    paths = await before(node, receiver)
    roll_back = snapshot(redis)
    await lost(node, receiver, paths)
    roll_back()
    await eventually(lambda: known_to(receiver) == {1, 2})
    await node.http.delete(paths[1])
    await eventually(lambda: known_to(receiver) == {1})


@pytest.mark.any_topology
@pytest.mark.slow
async def test_a_subscriber_follows_a_restore_made_with_no_notifier_running(
    serve, redis, receiver, operator, tmp_path
):
    async with start_node(redis.url) as node:
        paths = await before(node, receiver)
        await operator.text("backup", tmp_path / "file")
        await lost(node, receiver, paths)
    await operator.text("restore", tmp_path / "file", "--replace")
    await serve()
    await eventually(lambda: known_to(receiver) == {1, 2})


async def test_a_broken_connection_brings_the_sweep_forward(node, store, redis):
    await register(node.http, ipv6Prefix="2001:db8::/64")
    await eventually(lambda: store.read("EXISTS", b"nf:live:bsf-swept"))
    await store.write("DEL", b"nf:b:pdu:" + digest(terms.ipv6_prefix("2001:db8::/64")))
    assert await found(node.http, ipv6Prefix="2001:db8::1/128") == 204
    redis.servers[0].call("CLIENT", "KILL", "TYPE", "normal")

    async def indexed():
        return await found(node.http, ipv6Prefix="2001:db8::1/128") == "pcf.example.org"

    await eventually(indexed)
