"""The Calls page, and ending sessions from it and from a UE's page."""

import html
import re

import pytest
from playwright.async_api import expect

from nf.rx.procedures.operator import search
from tests.console.test_pages import MARKUP, press, shows
from tests.support.rx import PCF1
from tests.support.sessions import AF1, N5, announced, connection, stored, ue


async def states(node):
    items = (await node.ops.get("/admin/v1/rx/sessions")).json()["items"]
    return {each["sessionId"]: each["state"] for each in items}


async def test_only_what_the_preview_could_show_is_ended(node):
    await stored(node.app.services, "before", PCF1)
    preview = (await node.ops.get("/calls/end", params={"pcf": PCF1, "supi": ""})).text
    assert "End 1 session?" in preview
    assert "No worker serves Diameter" in preview
    await stored(node.app.services, "after", PCF1, age=0)
    assert set((await states(node)).values()) == {"routed"}
    done = await node.ops.post(html.unescape(re.search(r'action="(/calls/end.*?)"', preview)[1]))
    assert done.headers["location"] == "/calls?done=calls"
    assert await states(node) == {"before": "ending", "after": "routed"}


async def test_bad_filters_are_explained_and_end_nothing(node):
    await stored(node.app.services, "s", PCF1)
    unknown = await node.ops.get("/calls", params={"pcf": "<b>"})
    assert (unknown.status_code, "<b>" in unknown.text) == (404, False)
    assert f"the known ones are {PCF1}" in unknown.text
    assert (await node.ops.get("/calls?address=10.45")).status_code == 400
    for query in ("", "pcf=+", f"pcf={PCF1}&began=nan", f"pcf={PCF1}&began=soon"):
        assert (await node.ops.post(f"/calls/end?{query}")).status_code == 400
    assert await states(node) == {"s": "routed"}


async def test_a_reader_is_offered_no_end(serve):
    node = await serve(ops={"read_token": "look"})
    await stored(node.app.services, "a call", PCF1)
    await node.ops.post("/sign-in", data={"token": "look"})
    for path in (f"/calls?pcf={PCF1}", f"/ues?q={ue(1).supi}"):
        text = (await node.ops.get(path)).text
        assert ("a call" in text, "/calls/end" in text) == (True, False)


@pytest.mark.slow
async def test_finding_and_ending_calls_in_a_browser(node, store, page, monkeypatch):
    monkeypatch.setattr(search, "MOST_EXAMINED", 2)
    await stored(node.app.services, MARKUP, N5, who=ue(1))
    for number in range(2, 8):
        await stored(node.app.services, f"call {number}", PCF1, who=ue(number))
    async with announced(store, connection(AF1), connection(PCF1, dialled=True, suspect=True)):
        await page.goto(node.ops_url)
        await shows(page, f"PCF {PCF1} is suspect", N5)
        await press(page, "Calls", "link")
        await expect(page.locator("#rows > tr")).to_have_count(7)
        await page.get_by_label("UE address").fill("10.45.0.99")
        await press(page, "Filter")
        await shows(page, "No session matches")

        await page.goto(f"{node.ops_url}/ues?q={ue(1).supi}")
        await press(page, "End all", "link")
        await shows(page, "End 1 session?", MARKUP)
        await press(page, "End 1 session")
        await shows(page, "The sessions are ended", "Bindings")

        await press(page, "Calls", "link")
        await press(page, f"End all sessions of {PCF1}", "link")
        await press(page, "End 6 sessions")
        await shows(page, "The sessions are ended", "Ending", MARKUP)
    assert set((await states(node)).values()) == {"ending"}
