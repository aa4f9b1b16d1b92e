"""Whole lives of sessions."""

from tests.support.bindings import found, patch, register


async def test_a_binding_that_moves_with_an_empty_list_loses_the_old_end_points(serve):
    http = (await serve(checked=False)).http
    path = await register(http, pcfIpEndPoints=[{"ipv4Address": "192.0.2.1"}])
    response = await patch(http, path, {"pcfFqdn": "b.example.org", "pcfIpEndPoints": []})
    assert response.status_code == 200
    assert "pcfIpEndPoints" not in response.json()


async def test_a_ues_own_orphans_never_shut_it_out(serve, monkeypatch):
    monkeypatch.setattr("nf.bsf.procedures.conflicts.MAX_SHARING", 4)
    http = (await serve(bsf={"replace": "always"})).http
    for n in range(1, 8):
        await register(http, ipv6Prefix=f"2001:db8:{n}::1/128")
    assert await found(http, "ipv6Prefix", ipv4Addr="10.45.0.2") == "2001:db8:7::1/128"
