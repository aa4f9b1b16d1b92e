"""A UE's timeline and a call's diagram, in a browser."""

import pytest
from playwright.async_api import expect

from loadtest.rx.messages import aar
from tests.console.test_pages import MARKUP, press, shows
from tests.support.history import history
from tests.support.rx import UE, bind


@pytest.mark.slow
async def test_a_ue_without_a_binding_leads_to_its_failed_call(core, page):
    await core.pcf(respond=lambda request: 5063 if request["Session-Id"] == MARKUP else 2001)
    node = await core.replica()
    location = await bind(node.http, gpsi="msisdn-12025550100")
    pcscf = await core.pcscf(node)
    for session in (MARKUP, *map(str, range(24))):
        await pcscf.ask(aar(session, UE))
    await node.http.delete(location)
    await history(node, 27)

    await page.goto(f"{node.ops_url}/ues?q=12025550100")
    await shows(page, "No binding matches", "bsf.deregister")
    await press(page, "Older events", "link")
    await press(page, "rx.AAR", "link")
    await shows(page, "The call has failed", "peer_refused", MARKUP)
    steps = page.get_by_role("list", name="Messages in their order").get_by_role("listitem")
    await expect(steps).to_have_count(4)
    for width in (1300, 360):
        await page.set_viewport_size({"width": width, "height": 800})
        left, right = [await steps.nth(n).locator(".arrow").bounding_box() for n in (0, 1)]
        assert left["x"] + left["width"] == pytest.approx(right["x"], abs=1)
        assert await page.evaluate("document.documentElement.scrollWidth") <= width

    await press(page, "Calls", "link")
    await press(page, "1 peer_refused", "link")
    await expect(page.locator("#recent tbody tr")).to_have_count(1)
    await page.get_by_label("Until (UTC)").fill("yesterday 14:05")
    await press(page, "Filter")
    await shows(page, "None in this period")
