import asyncio

import pytest

from nf.bsf.procedures.conflicts import CrowdedError
from tests.support.bindings import (
    BINDINGS,
    PCF_A,
    PCF_B,
    binding,
    buckets,
    found,
    patch,
    problem,
    register,
)
from tests.support.node import eventually

pytestmark = pytest.mark.any_topology


async def test_a_patch_moves_the_address_and_keeps_the_id(node, redis):
    path = await register(node.http, ipDomain="east", pcfId=PCF_A, vendor=1)
    change = {
        "ipv4Addr": "10.45.0.9",
        "ipDomain": None,
        "ipv6Prefix": "2001:db8::/60",
        "pcfId": PCF_B,
    }
    response = await patch(node.http, path, change)
    assert response.json() == binding(**change, vendor=1)
    assert await found(node.http, ipv4Addr="10.45.0.2") == 204
    assert await found(node.http, "pcfId", ipv4Addr="10.45.0.9") == PCF_B
    assert await found(node.http, "pcfId", ipv6Prefix="2001:db8::1/128") == PCF_B

    await patch(node.http, path, {"ipv4Addr": None})
    assert await found(node.http, ipv4Addr="10.45.0.9") == 204
    assert (await node.http.delete(path)).status_code == 204
    await eventually(lambda: not buckets(redis))


async def test_an_address_given_up_is_free_for_another_binding(node):
    path = await register(node.http)
    await patch(node.http, path, {"ipv4Addr": "10.45.0.9"})
    await register(node.http, pcfFqdn="next.example.org")
    assert await found(node.http, ipv4Addr="10.45.0.2") == "next.example.org"
    assert await found(node.http, ipv4Addr="10.45.0.9") == "pcf.example.org"


async def test_a_refused_patch_changes_nothing(node):
    path = await register(node.http)
    for change, expected in [
        ({"ipv4Addr": None}, (400, "MANDATORY_IE_MISSING", "/ipv4Addr")),
        ({"ipv4Addr": "x"}, (400, "MANDATORY_IE_INCORRECT", "/ipv4Addr")),
        ({"pcfFqdn": None}, (400, "MANDATORY_IE_MISSING", "/pcfFqdn")),
        ({"dnn": "ims", "ipv4Addr": "10.45.0.9"}, (403, "MODIFICATION_NOT_ALLOWED", "/dnn")),
        ({"supi": None}, (403, "MODIFICATION_NOT_ALLOWED", "/supi")),
        ([{"op": "remove", "path": "/supi"}], (400, "INVALID_MSG_FORMAT", None)),
    ]:
        assert problem(await patch(node.http, path, change)) == expected
    assert (await patch(node.http, path, {"dnn": "internet"})).json() == binding()


@pytest.mark.parametrize("name", ["0" * 32, "nonsense", "%7Bx%7D"])
async def test_patching_an_unknown_binding_is_not_found(node, name):
    assert problem(await patch(node.http, f"{BINDINGS}/{name}", {}))[0] == 404


async def test_concurrent_patches_of_different_members_all_take_effect(serve):
    one, other = await serve(), await serve()
    path = await register(one.http)
    changes = [{f"vendor{n}": n} for n in range(10)]
    await asyncio.gather(*(patch((one, other)[n % 2].http, path, c) for n, c in enumerate(changes)))
    assert (await patch(one.http, path, {})).json() == binding(
        **{f"vendor{n}": n for n in range(10)}
    )


async def test_racing_patches_never_lose_the_index_of_the_final_address(serve):
    one, other = await serve(), await serve()
    path = await register(one.http)
    for _ in range(10):
        await asyncio.gather(
            *(
                patch((one, other)[n % 2].http, path, {"ipv4Addr": f"10.45.1.{n % 3}"})
                for n in range(6)
            )
        )
        final = (await patch(one.http, path, {})).json()["ipv4Addr"]
        for address in (f"10.45.1.{n}" for n in range(3)):
            expected = address if address == final else 204
            assert await found(other.http, "ipv4Addr", ipv4Addr=address) == expected


@pytest.mark.parametrize(
    "shared",
    [
        {"ipv4Addr": "10.46.0.1"},
        {"ipv6Prefix": "2001:db8::/64"},
        {"addIpv6Prefixes": ["2001:db8::/64"]},
        {"macAddr48": "00-00-5e-00-53-0a"},
        {"addMacAddrs": ["00-00-5e-00-53-0a"]},
    ],
)
async def test_a_patch_cannot_pass_the_limit_of_bindings_on_one_address(node, monkeypatch, shared):
    monkeypatch.setattr("nf.bsf.procedures.conflicts.MAX_SHARING", 3)
    paths = [await register(node.http, ipv4Addr=f"10.45.0.{n}", dnn=f"d{n}") for n in range(4)]
    answers = [await patch(node.http, path, shared) for path in paths]
    assert [answer.status_code for answer in answers] == [200, 200, 200, 403]
    assert problem(answers[-1])[1] == "INSUFFICIENT_RESOURCES"
    assert await found(node.http, "dnn", ipv4Addr="10.45.0.3") == "d3"
    assert (await patch(node.http, paths[0], {"pcfFqdn": "b.example.org"})).status_code == 200
    await node.http.delete(paths[0])
    assert (await patch(node.http, paths[-1], shared)).status_code == 200


async def test_racing_patches_cannot_pass_that_limit(node, monkeypatch):
    monkeypatch.setattr("nf.bsf.procedures.conflicts.MAX_SHARING", 3)
    paths = [await register(node.http, ipv4Addr=f"10.45.0.{n}", dnn=f"d{n}") for n in range(10)]
    update, change = node.app.services.bsf.sessions.update, {"ipv4Addr": "10.46.0.1"}
    racing = (update(path[-32:].encode(), change, len) for path in paths)
    outcomes = await asyncio.gather(*racing, return_exceptions=True)
    assert sum(not isinstance(each, CrowdedError) for each in outcomes) == 3
