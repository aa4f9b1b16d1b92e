"""The UEs page, beside live traffic and with values as they are pasted."""

import asyncio
import contextlib
import itertools
import math

import pytest
from playwright.async_api import expect

from loadtest.rx import messages
from loadtest.rx.messages import aar, subscriber, termination
from nf.console.pages import calls, ues
from tests.console.test_pages import press, shows
from tests.support.bindings import SUPI, discover, register
from tests.support.node import eventually
from tests.support.rx import UE, bind, from_pcf

pytestmark = pytest.mark.slow

OTHER = "imsi-001010000000002"


@pytest.fixture(autouse=True)
def cheap(monkeypatch):
    """The stand-ins share the replica's process, so their work must not count as a page's."""
    for module in (ues, calls):
        monkeypatch.setattr(module, "CHEAP_SECONDS", math.inf)


async def search(page, node, text):
    await page.goto(f"{node.ops_url}/ues")
    await page.get_by_role("searchbox").fill(text)
    async with page.expect_navigation():
        await press(page, "Search")


@contextlib.asynccontextmanager
async def attaching(node):
    """Registers unrelated bindings, about twenty a second."""

    async def attach():
        for n in itertools.count():
            await register(node.http, supi=None, ipv4Addr=f"10.99.{n // 250}.{n % 250}")
            await asyncio.sleep(0.05)

    task = asyncio.create_task(attach())
    yield
    assert task.cancel()


async def test_paging_shows_each_binding_once_while_others_attach(node, page):
    addresses = [f"10.45.{n // 200}.{n % 200}" for n in range(260)]
    for address in addresses:
        await register(node.http, supi=None, ipv4Addr=address, pcfFqdn="ours.test")
    async with attaching(node):
        for text in ("ours.test", "10.45.0.0/16"):
            await search(page, node, text)
            seen, following = [], page.get_by_role("link", name="Next page")
            while True:
                await expect(page.locator("#more [role=status]")).to_have_count(0)
                seen += await page.locator("#rows td:first-child a").all_inner_texts()
                if not await following.count():
                    break
                async with page.expect_navigation():
                    await following.click()
            assert sorted(seen) == sorted(addresses)


async def test_a_pasted_value_finds_its_binding_or_is_not_understood(node, page):
    path = await register(node.http, gpsi="msisdn-491701234567", ipv6Prefix="2001:db8::/64")
    await register(node.http, ipv4Addr=None, macAddr48="aa-bb-cc-dd-ee-0f", dnn="lan")
    for text in (
        *("0049 170 1234567", "tel:+491701234567", "+49\u00a0170\u00a01234567"),
        *("[2001:db8::7]:5060", "10.45.0.2:5060", f'"{SUPI}"', "aabb.ccdd.ee0f"),
        *(f"IMSI {SUPI[5:]}", f"Location: http://bsf.test{path}"),
    ):
        await page.goto(str(node.ops.build_request("GET", "/ues", params={"q": text}).url))
        assert SUPI in await page.locator("#rows").inner_text(), text
    for text in (
        "my phone",
        "imsi-00101O",
        "tel:0170 1234567",
        "0170 1234567",
        "af;1;2",
        path[:-1],
    ):
        await search(page, node, text)
        await expect(page.get_by_role("alert")).to_contain_text("not understood")


async def test_a_miss_is_explained_by_the_nearest_binding(node, page):
    await register(node.http, ipDomain="east", dnn="other")
    await register(node.http, supi=OTHER, ipDomain="west")
    await search(page, node, UE)
    await page.get_by_label("DNN", exact=True).fill("ims")
    await page.get_by_label("IP domain").fill("west ")
    await press(page, "Ask again")
    await shows(page, "A binding has this address, but its dnn is internet (asked: ims).")
    assert "east" not in await page.get_by_label("Discovery").inner_text()


async def test_the_trace_shows_all_requests_of_the_ue(core, page):
    await core.pcf()
    node = await core.replica()
    pcscf, rows = await core.pcscf(node), page.locator("[data-trace] tbody tr")

    async def trace(text):
        await search(page, node, text)
        await press(page, "Start")
        await shows(page, "Listening")

    await trace("491701234567")
    await bind(node.http, supi=OTHER, gpsi="msisdn-491701234567", ipv4Addr="10.45.0.9")
    await expect(rows).to_contain_text(["bsf.register"])

    await bind(node.http, ipv6Prefix="2001:db8::/64", ipv4FrameRouteList=["10.9.0.0/16"])
    await trace(SUPI)
    await pcscf.ask(aar("e164", UE, subscriber(0, "15550100"), Called_Station_Id="ims"))
    await expect(rows).to_contain_text(["5065"])

    await trace(UE)
    await discover(node.http, ipv4Addr="10.45.0.9")
    await discover(node.http, ipv6Prefix="2001:db8::7/128", dnn="ims")
    await expect(rows).to_contain_text(["asked: ims"])
    await expect(rows).to_have_count(1)

    await trace("10.9.1.1")
    await pcscf.ask(aar("routed", "10.9.1.1"))
    await pcscf.ask(termination("routed"))
    await expect(rows).to_contain_text(["rx.STR", "rx.AAR"])


async def test_no_session_is_shown_as_routed_once_it_has_failed_or_ended(core, page):
    async def respond(request):
        session, is_str = request["Session-Id"], request.command == messages.STR
        if session == "silent" or (session == "hung up" and is_str):
            await asyncio.sleep(60)
        return 5063 if session == "refused" else 2001

    pcf = await core.pcf(respond=respond)
    node = await core.replica(timeout=2)
    pcscf = await core.pcscf(node)
    await bind(node.http)
    for session in ("refused", "aborted", "hung up", "live"):
        await pcscf.ask(aar(session, UE))
    await pcf.ask(from_pcf(messages.ASR, "aborted"))
    await asyncio.gather(pcscf.ask(aar("silent", UE)), pcscf.ask(termination("hung up")))
    await search(page, node, SUPI)
    await expect(page.locator("#sessions tr:has(.badge.good) td:first-child")).to_have_text(
        ["live"]
    )
    await shows(page, "5063", "did not answer", "the PCF has aborted the session")
    await press(page, "Calls", "link")
    await expect(page.locator("#sessions tr:has(.badge.good) td:first-child")).to_have_text(
        ["live"]
    )


@pytest.mark.parametrize("history", [True, False])
async def test_a_call_is_shown_with_its_subscriber_and_outlives_its_binding(core, page, history):
    await core.pcf()
    node = await core.replica({"history": {"enabled": history}})
    pcscf, rows = await core.pcscf(node), page.locator("#sessions tbody tr")
    paths = []
    for supi, domain in ((SUPI, "east"), (OTHER, "west")):
        paths.append(await bind(node.http, supi=supi, ipDomain=domain))
        await pcscf.ask(aar(domain, UE, IP_Domain_Id=domain))
    for path in (*paths, None):
        await search(page, node, UE)
        # While only the west has a binding, it is the history that leads to the east's call.
        if history or path != paths[1]:
            await expect(rows.filter(has_text="east")).to_contain_text(SUPI)
        await expect(rows.filter(has_text="west")).to_contain_text(OTHER)
        if path:
            await node.http.delete(path)
    await shows(page, "No binding matches")


async def test_the_pages_follow_a_call_beside_a_running_trace(core, page):
    await core.pcf()
    node = await core.replica()
    pcscf = await core.pcscf(node)
    await search(page, node, SUPI)
    await press(page, "Start")
    await eventually(lambda: node.app.services.recorder.listener)
    await bind(node.http)
    await pcscf.ask(aar("a call", UE))
    await expect(page.locator("#sessions")).to_contain_text("Routed")
    await expect(page.locator("#timeline")).to_contain_text("rx.AAR")
    await shows(page, "A discovery finds pcf", "Listening")
    await press(page, "a call", "link")
    await shows(page, "The call is live")
    await pcscf.ask(termination("a call"))
    await shows(page, "The call has ended")
    mistimed = await node.ops.get(page.url.partition("?")[0] + "?session=a+call&time=soon")
    assert "time must be" in mistimed.text.lower()
    await press(page, "Calls", "link")
    await pcscf.ask(aar("another", UE))
    await expect(page.locator("#sessions")).to_contain_text("another")
