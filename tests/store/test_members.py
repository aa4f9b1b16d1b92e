import asyncio

import pytest

from nf.store.patterns.members import MemberChanges


@pytest.mark.any_topology
async def test_each_member_gets_its_last_change_unless_that_is_cancelled(store):
    await store.write("ZADD", b"nf:a", 1, "removed", 1, "spared")
    members = MemberChanges(store)
    for member, changes in {b"removed": "-", b"spared": "-", b"brief": "+-", b"back": "-+"}.items():
        for change in changes:
            members.change(b"nf:a", member, change == "+")
    members.change(b"nf:b", b"other", True)
    members.cancel(b"nf:a", b"spared")
    members.cancel(b"nf:c", b"unknown")
    await asyncio.sleep(0)
    assert await store.write("ZRANGE", b"nf:a", 0, -1) == [b"back", b"spared"]
    assert await store.write("ZRANGE", b"nf:b", 0, -1) == [b"other"]
