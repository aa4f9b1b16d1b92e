"""Who gets into the console, and who can make it change something."""

import time

import aiohttp
import pytest

from nf.console import cookies, routes
from tests.support.bindings import found, register

TOKENS = {"admin_token": "s3cret", "read_token": "look"}
FOREIGN = [
    {"sec-fetch-site": "cross-site"},
    {"sec-fetch-site": "same-site"},
    {"origin": "http://127.0.0.1:1"},
    {"origin": "null"},
]


async def sign_in(node, token, query=""):
    return await node.ops.post(f"/sign-in{query}", data={"token": token})


async def test_no_page_shows_without_the_token_and_a_sign_in_holds_on_every_replica(serve):
    one, other = await serve(ops=TOKENS), await serve(ops=TOKENS)
    for path in (*routes.SHOWING_PAGES, *routes.CHANGING_PAGES):
        for method in ("GET", "POST"):
            response = await one.ops.request(method, path)
            assert response.headers["location"].startswith("/sign-in"), path
    assert (await sign_in(one, "s3cre")).status_code == 403
    entered = await sign_in(one, "s3cret", "?next=/ues%3Fq%3D10.0.0.1")
    assert entered.headers["location"] == "/ues?q=10.0.0.1"
    assert {"HttpOnly", "SameSite=Lax"} <= set(entered.headers["set-cookie"].split("; "))
    assert "s3cret" not in entered.headers["set-cookie"]
    other.ops.cookies = entered.cookies
    assert (await other.ops.get("/")).status_code == 200
    assert (await other.ops.get("/admin/v1/status")).status_code == 401
    assert (await sign_in(one, "s3cret", "?next=//example.org")).headers["location"] == "/"


def test_a_cookie_ends_with_its_time_or_its_token_and_cannot_be_altered(monkeypatch):
    tokens = {"reader": "look", "admin": "s3cret"}
    cookie = cookies.cookie_for("reader", tokens)
    assert cookies.role_in(cookie, tokens) == "reader"
    assert cookies.role_in(cookie, {"reader": "new", "admin": "s3cret"}) is None
    for forged in ("", ".", "9" + cookie[1:], cookie + "0", "²." + cookie, "9" * 5000):
        assert cookies.role_in(forged, tokens) is None
    later = time.time() + cookies.LIFETIME + 1
    monkeypatch.setattr(time, "time", lambda: later)
    assert cookies.role_in(cookie, tokens) is None


async def test_the_read_only_token_sees_all_and_changes_nothing(serve):
    node = await serve(ops=TOKENS)
    name = (await register(node.http))[-32:]
    await sign_in(node, "look")
    page = (await node.ops.get("/ues?q=10.45.0.2")).text
    assert "pcf.example.org" in page
    assert "/ues/delete" not in page
    for path in routes.CHANGING_PAGES:
        assert (await node.ops.post(f"{path}?id={name}")).status_code == 403
    path, bearer = f"/admin/v1/bsf/bindings/{name}", {"authorization": "Bearer look"}
    assert (await node.ops.delete(path, headers=bearer)).status_code == 403
    assert (await node.ops.get(path, headers=bearer)).status_code == 200


@pytest.mark.parametrize("headers", FOREIGN, ids=str)
async def test_another_site_s_page_changes_nothing(node, headers):
    name = (await register(node.http))[-32:]
    assert (await node.ops.post(f"/ues/delete?id={name}", headers=headers)).status_code == 403
    applied = await node.ops.post(
        "/admin/v1/pfd/apply", content="applications: []", headers=headers
    )
    assert applied.status_code == 403
    for path in ("/admin/v1/trace", "/trace/events"):
        assert (await node.ops.get(path, headers=headers)).status_code == 403
    assert (await node.ops.get(f"/ues/delete?id={name}", headers=headers)).status_code == 200
    assert await found(node.http, ipv4Addr="10.45.0.2") == "pcf.example.org"


async def test_without_a_token_only_a_loopback_name_is_served_under_a_strict_policy(node):
    assert (await node.ops.get("/", headers={"host": "example.org"})).status_code == 403
    for path in ("/", "/ues", "/ues?q=%ff", "/pfds/application?id=x", "/static/icon.svg"):
        policy = (await node.ops.get(path)).headers["content-security-policy"]
        assert policy.startswith("default-src 'none'; script-src 'self';")
        assert "unsafe" not in policy


@pytest.mark.parametrize(
    "options",
    [
        {"content": b"x"},
        {"content": b"--a\r\nx", "headers": {"content-type": "multipart/form-data; boundary=a"}},
        {"files": {"other": ("a.csv", b"x")}},
        {"files": {"file": ("a.csv", b"\xff\xfe\x00")}},
        {"files": {"file": ("a.csv", bytes((16 << 20) + 1))}},
    ],
    ids=["no form", "cut short", "no file", "no text", "too large"],
)
async def test_a_bad_upload_gets_a_page_that_says_so(node, options):
    for path in ("/pfds/upload", "/pfds/apply"):
        assert (await node.ops.post(path, **options)).status_code == 400


async def test_the_trace_s_websocket_has_the_console_s_guards(serve):
    async def handshake(node, headers):
        url = f"{node.ops_url}/trace/events?all=1"
        async with aiohttp.ClientSession() as session:
            try:
                async with session.ws_connect(url, headers=headers) as socket:
                    return (await socket.receive_json())["status"].split()[0]
            except aiohttp.WSServerHandshakeError as refusal:
                return refusal.status

    node, guarded = await serve(), await serve(ops=TOKENS)
    assert await handshake(node, {"origin": node.ops_url}) == "Listening"
    assert await handshake(node, {"host": "example.org", "origin": "http://example.org"}) == 403
    # Without a sign-in, the client is led to the page that asks for one.
    assert await handshake(guarded, {}) == 200
    reader = {"cookie": (await sign_in(guarded, "look")).headers["set-cookie"].partition(";")[0]}
    assert await handshake(guarded, reader) == "Listening"
    for foreign in FOREIGN:
        assert await handshake(node, foreign) == await handshake(guarded, reader | foreign) == 403


async def test_a_reader_s_sign_in_at_another_console_takes_no_rights_from_an_admin(serve):
    east, west = await serve(ops=TOKENS), await serve(ops=TOKENS | {"admin_token": "west"})
    await sign_in(east, "s3cret")
    east.ops.cookies.update((await sign_in(west, "look")).cookies)
    assert "Read-only" not in (await east.ops.get("/audit")).text


async def test_a_sign_in_that_has_ended_is_not_called_a_wrong_token(serve):
    node = await serve(ops=TOKENS)
    asked = (await node.ops.post("/ues/delete", follow_redirects=True)).text
    assert "The change was not made" in asked
    assert "not the token" not in asked
    assert "not the token" in (await sign_in(node, "wrong")).text
