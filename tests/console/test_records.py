"""Subscribers, Audit and what every page does, in Chromium, beside peers and a second operator."""

import asyncio

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer
from playwright.async_api import expect

from tests.admin.test_once import ADMIN, CALLBACK, entries
from tests.bdt.consumer import book, degrade, wish
from tests.console.test_pages import MARKUP, press, shows
from tests.pfd.support import provision, subscribe
from tests.support.bindings import discover, found, register
from tests.support.node import eventually
from tests.support.receiver import Receiver
from tests.support.rx import PCF1
from tests.support.sessions import stored

pytestmark = pytest.mark.slow

QUICK = {"retry_initial": 0.05, "retry_max": 0.1}
CUT_OFF = """[...document.querySelectorAll('html, .card, .scroll')]
  .filter(e => e.scrollWidth > e.clientWidth).map(e => e.ariaLabel ?? e.tagName)"""


@pytest.fixture
async def page(page):
    """Its tabs read again after 0.4 seconds in place of 3, so that the tests wait less."""
    await page.context.add_init_script(
        "{ const later = setTimeout; setTimeout = (f, ms) => later(f, ms === 3000 ? 400 : ms) }"
    )
    return page


async def sign_in(page, token):
    await page.get_by_label("Token").fill(token)
    async with page.expect_navigation():
        await press(page, "Sign in")


async def another_tab(page, url):
    async with page.expect_popup() as opened:
        await page.evaluate("url => void open(url, '_blank', 'noopener')", url)
    return await opened.value


async def test_two_operators_end_one_subscription_and_the_audit_page_follows(node, page):
    await book(node.http, wish(notifUri=CALLBACK, warnNotifReq=True))
    audit = await another_tab(page, f"{node.ops_url}/audit")
    await shows(audit, "No change is on record")
    await page.goto(f"{node.ops_url}/subscribers")
    await press(page, "End subscription", "link")
    await shows(page, "End this subscription?")
    other = await another_tab(page, page.url)
    await press(other, "End the subscription")
    await shows(other, "The subscription has ended")
    await press(page, "End the subscription")
    await shows(page, "already off")
    await shows(audit, CALLBACK)
    await expect(audit.locator("tbody tr")).to_have_count(1)


async def test_a_failure_and_a_recovery_show_without_disturbing_the_reader(serve, store, page):
    node = await serve(notifier=QUICK)
    async with Receiver(lambda _: 503) as smf:
        await subscribe(node.http, smf.url)
        await page.goto(f"{node.ops_url}/subscribers")
        search, row = page.get_by_role("searchbox"), page.locator("tbody tr")
        await search.fill("half a wor")
        await provision(store, {"video": {"p": "u"}})
        await expect(row).to_contain_text("status 503")
        await expect(search).to_be_focused()
        await expect(search).to_have_value("half a wor")
        await row.locator(".line").first.select_text()
        await expect(page.locator("[data-paused]")).to_be_visible()
        smf.respond = lambda _: 204
        await expect(row).to_contain_text("Current")
        assert (await page.evaluate("getSelection().toString()")).strip() == smf.url
    await page.route("**/subscribers", lambda route: route.abort())
    await shows(page, "This page is out of date", "does not answer")
    await page.unroute("**/subscribers")
    await expect(page.get_by_role("alert")).to_have_count(0)


async def test_a_new_reading_keeps_forms_details_and_a_running_trace(node, page):
    extra = ""

    async def all_in_one_region(route):
        html = await (await route.fetch()).text()
        form = "<form><input aria-label=Note></form><details><summary>More</summary>x</details>"
        html = html.replace('tabindex="-1">', f'tabindex="-1"><div data-live>{extra}\n{form}')
        await route.fulfill(content_type="text/html", body=html.replace("</main>", "</div></main>"))

    await page.route("**/trace?all=1", all_in_one_region)
    await page.goto(f"{node.ops_url}/trace?all=1")
    await press(page, "Start")
    await shows(page, "Listening")
    await discover(node.http, ipv4Addr="10.45.0.8")
    await page.get_by_text("More").click()
    await page.get_by_label("Note").fill("typed")
    extra = "\n<section>First</section>\n<p>Second</p>"
    await shows(page, "Second")
    extra = ""
    await expect(page.locator("main")).not_to_contain_text("Second")
    await discover(node.http, ipv4Addr="10.45.0.9")
    await shows(page, "10.45.0.8", "10.45.0.9")
    await expect(page.get_by_label("Note")).to_be_focused()
    await expect(page.get_by_label("Note")).to_have_value("typed")
    await expect(page.locator("details")).to_have_attribute("open", "")


async def test_a_dropped_subscriber_leaves_a_warning_and_an_entry(serve, store, page):
    node = await serve(notifier={**QUICK, "drop_after": 0.3})
    async with Receiver(lambda _: 503) as smf:
        await subscribe(node.http, f"{smf.url}/pfd")
        await page.goto(f"{node.ops_url}/subscribers")
        await provision(store, {"video": {"p": "u"}})
        await shows(page, "1 subscription was dropped", f"{smf.url}/pfd", "status 503")
    await press(page, "audit record", "link")
    await shows(page, "subscriptions.drop", f"{smf.url}/pfd")
    assert [each["door"] for each in await entries(node)].count("notifier") == 1


async def test_many_subscribers_are_ordered_and_searched(serve, store, page, receiver):
    node = await serve(notifier=QUICK)
    receiver.respond = lambda request: 503 if request.path.endswith("/121") else 204
    uris = [f"{receiver.url}/smf/{number:03}" for number in range(122)]
    locations = await asyncio.gather(*(subscribe(node.http, uri) for uri in uris))
    await provision(store, {"video": {"p": "u"}})
    await page.goto(f"{node.ops_url}/subscribers")
    callbacks = page.locator("tbody td:first-child > :first-child")
    await expect(callbacks).to_have_text([uris[121], *uris[:49]])
    await press(page, "Next page", "link")
    await expect(callbacks).to_have_text(uris[49:99])
    for text, wanted in [
        (" /SMF/11 ", uris[110:120]),
        (locations[7], uris[7:8]),
        ("status 503", uris[121:]),
        (MARKUP, []),
    ]:
        await page.get_by_role("searchbox").fill(text)
        await press(page, "Search")
        await expect(callbacks).to_have_text(wanted)
        listed = await node.ops.get(f"{ADMIN}/subscriptions", params={"search": text})
        assert [each["uri"] for each in listed.json()["items"]] == wanted
    await shows(page, "No subscriber matches")
    await page.goto(f"{node.ops_url}/subscribers?service=bdt")
    await shows(page, "There is no BDT subscriber")


async def test_no_table_is_cut_off_in_a_narrow_window(serve, store, page):
    node = await serve(notifier=QUICK)
    async with Receiver(lambda _: 503) as smf:
        uri = f"{smf.url}/nsmf-callback/v1/pfd-changes/{'0123456789abcdef' * 3}"
        first, _ = await subscribe(node.http, uri), await subscribe(node.http, uri)
        await node.ops.delete(f"{ADMIN}/subscriptions/{first.rpartition('/')[2]}")
        await provision(store, {"video": {"p": uri}})
        await register(node.http, pcfFqdn="pcf1.5gc.mnc001.mcc001.3gppnetwork.org")
        await stored(node.app.services, f"pcscf.ims.example.org;{'1234567890;' * 4}", PCF1)
        await book(node.http, wish())
        await degrade(node, 8, 9, 0.5)
        for path in ("", "ues", "calls", "pfds", "transfers", "audit", "subscribers"):
            await page.goto(f"{node.ops_url}/{path}")
            await expect(page.locator("tbody tr").first).to_be_visible()
            for width in (1024, 768, 390, 1280):
                await page.set_viewport_size({"width": width, "height": 800})
                await page.evaluate("new Promise(requestAnimationFrame)")
                assert await page.evaluate(CUT_OFF) == [], (path, width)
        await expect(page.get_by_role("columnheader", name="Last error")).to_be_visible()


async def test_two_consoles_on_one_host_keep_their_sign_ins(serve, page):
    nodes = {token: await serve(ops={"admin_token": token}) for token in ("east", "west")}
    for token, node in nodes.items():
        await page.goto(node.ops_url)
        await sign_in(page, token)
    await page.goto(f"{nodes['east'].ops_url}/audit")
    await press(page, "Sign out")
    await shows(page, "Give the admin token")
    await page.goto(f"{nodes['west'].ops_url}/audit")
    await shows(page, "No change is on record")


async def test_another_site_s_link_arrives_signed_in_and_its_form_does_not(serve, page):
    node = await serve(ops={"admin_token": "s3cret"})
    delete = f"{node.ops_url}/ues/delete?id={(await register(node.http))[-32:]}"
    await page.goto(node.ops_url)
    await sign_in(page, "s3cret")
    ticket = f'<a href="{delete}">Link</a><form method=post action="{delete}"><button>Form</button>'

    async def show_ticket(_):
        return web.Response(text=ticket, content_type="text/html")

    (application := web.Application()).router.add_get("/", show_ticket)
    # For a browser, another address is another site, and another port is not.
    browser = await page.context.browser.new_context(
        storage_state=await page.context.storage_state()
    )
    async with TestServer(application, host="127.0.0.1") as neighbour:
        tab = await browser.new_page()
        await tab.route(
            "http://127.0.0.2/", lambda r: r.fulfill(content_type="text/html", body=ticket)
        )
        for site, refusal in [
            ("http://127.0.0.2/", "Give the admin token"),
            (str(neighbour.make_url("/")), "another site cannot"),
        ]:
            await tab.goto(site)
            await press(tab, "Link", "link")
            await shows(tab, "Delete this binding?")
            await tab.goto(site)
            await press(tab, "Form")
            await shows(tab, refusal)
    assert await found(node.http, ipv4Addr="10.45.0.2") == "pcf.example.org"


async def test_a_confirmation_is_shown_again_if_the_sign_in_ends_or_a_peer_changes_it(serve, page):
    node = await serve(ops={"admin_token": "s3cret"})
    binding = await register(node.http)
    await page.goto(f"{node.ops_url}/ues/delete?id={binding[-32:]}")
    await sign_in(page, "s3cret")
    await page.context.clear_cookies()
    await press(page, "Delete the binding")
    await shows(page, "The change was not made", "Sign in")
    await sign_in(page, "wrong")
    await sign_in(page, "s3cret")
    await shows(page, "The change was not made", "Delete this binding?")
    assert await found(node.http, ipv4Addr="10.45.0.2") == "pcf.example.org"
    patch = {"content-type": "application/merge-patch+json"}
    await node.http.patch(binding, json={"pcfFqdn": "new.example.org"}, headers=patch)
    await press(page, "Delete the binding")
    await shows(page, "has changed since you saw it", "new.example.org")
    await press(page, "Delete the binding")
    await shows(page, "The binding is deleted")


async def test_pages_load_while_six_traces_run_in_one_browser(node, page):
    async def click(tab, *, until):
        await tab.locator("[data-trace] button").dispatch_event("click")
        await expect(tab.locator("main")).to_contain_text(until)

    await page.goto(f"{node.ops_url}/trace?all=1")
    # Tabs that keep their opener share its process, and so open quickly.
    await page.evaluate("for (let n = 0; n < 6; n++) open(location)")
    await eventually(lambda: len(page.context.pages) == 7)
    tabs = page.context.pages[1:]
    for tab in tabs:
        await tab.wait_for_url(page.url)
        await click(tab, until="Listening")
    await page.goto(f"{node.ops_url}/subscribers")
    await shows(page, "Nobody has subscribed")
    await discover(node.http, ipv4Addr="10.45.0.9")
    await asyncio.gather(*(shows(tab, "10.45.0.9") for tab in tabs))
    # A stopped trace gives its place back, or these would pass the limit of eight.
    for _ in range(3):
        await click(tabs[0], until="Stopped")
        await click(tabs[0], until="Listening")


async def test_the_trace_runs_behind_a_proxy_that_passes_no_websocket(node, page):
    await page.add_init_script(
        "WebSocket = class extends WebSocket { constructor(u) { super(new URL('/none', u)) } }"
    )
    await page.goto(f"{node.ops_url}/trace?all=1")
    await press(page, "Start")
    await shows(page, "Listening")
    await discover(node.http, ipv4Addr="10.45.0.9")
    await shows(page, "10.45.0.9")
