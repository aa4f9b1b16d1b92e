"""Paging through bindings while others come and go."""

import asyncio
import itertools

import pytest

from nf.base.errors import NotFoundError
from nf.bsf.procedures.operator.criteria import Criteria
from nf.bsf.procedures.operator.cursors import Cursor
from nf.bsf.store import bindings
from tests.support.bindings import register

PCF_ID = "aaaaaaaa-0000-4000-8000-000000000001"


@pytest.mark.slow
@pytest.mark.any_topology
async def test_each_binding_comes_once_while_unrelated_ones_come_and_go(node, monkeypatch):
    monkeypatch.setattr(bindings, "_PROBES", 2)
    numbers, others = itertools.count(), []

    async def attach(network, **members):
        n = next(numbers)
        members = {"ipv4Addr": f"10.{network}.{n // 250}.{n % 250}", **members}
        return await register(node.http, supi=f"imsi-00101{n:010}", **members)

    ours = {"pcfFqdn": "ours.test", "pcfId": PCF_ID}
    paths = [await attach(45, **ours) for _ in range(300)]
    paths += [await attach(45, ipv4Addr="10.45.0.1", ipDomain=str(n), **ours) for n in range(40)]
    ids = sorted(path.rpartition("/")[2] for path in paths)
    asked = ({"pcf": "ours.test"}, {"subnet": "10.45.0.0/16"}, {"subnet": "10.45.0.0/23"})
    for given in (*asked, {"pcf_id": PCF_ID}):
        seen, cursor = [], ""
        while cursor is not None:
            page = await node.app.services.bsf.search.page(Criteria(**given), 23, cursor)
            assert len(page.items) <= 23
            seen, cursor = seen + [each.id for each in page.items], page.next
            others += await asyncio.gather(*(attach(99) for _ in range(6)))
            await node.http.delete(others.pop(0))
        assert sorted(seen) == ids, given


def test_an_older_releases_cursor_skips_nothing_of_its_batch():
    assert Cursor.parse(f"1-2-30-1-2-40-{'f' * 32}") == Cursor(1, (2, 30))


async def test_two_locations_are_not_taken_for_one_of_them(node):
    paths = [await register(node.http, ipv4Addr=f"10.45.0.{n}") for n in (1, 2)]
    search = node.app.services.bsf.search
    for prefix in ("", "http://bsf.test"):
        assert paths[0].endswith((await search.get(f"Location: {prefix}{paths[0]}")).id)
        with pytest.raises(NotFoundError, match="not understood"):
            await search.get("\n".join(prefix + path for path in paths))
