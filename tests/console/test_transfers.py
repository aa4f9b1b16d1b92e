"""The pages for background data transfer, in Chromium, beside consumers and a second operator."""

import asyncio
from datetime import UTC, datetime

import pytest
from playwright.async_api import expect

from nf.console.pages import transfers
from tests.bdt.consumer import (
    DEGRADATIONS,
    HOUR,
    MIDNIGHT,
    book,
    create,
    degrade,
    hours,
    recorded,
    select,
    settled,
    tais,
    warned_at,
    wish,
)
from tests.console.test_pages import MARKUP, press, shows
from tests.support.receiver import Receiver

pytestmark = pytest.mark.slow


async def preview(page, node, start, stop, percent=0):
    await page.goto(f"{node.ops_url}/transfers/degrade")
    for label, value in [("From", start), ("For, or until", stop), ("Capacity left", percent)]:
        await page.get_by_label(label).fill(str(value))
    await press(page, "See whom it would warn")


def group(page, title):
    return page.get_by_role("region", name=title, exact=True)


def row(page, provider):
    return group(page, "Policies").get_by_role("row").filter(has_text=provider)


async def stays_in_view(page):
    for width in (1024, 390):
        await page.set_viewport_size({"width": width, "height": 800})
        await page.evaluate("new Promise(requestAnimationFrame)")
        cut_off = "[...document.querySelectorAll('html, .card, .scroll')]"
        cut_off += ".filter(e => e.scrollWidth > e.clientWidth).map(e => e.className)"
        assert await page.evaluate(cut_off) == []


async def test_the_preview_and_then_the_list_say_who_is_warned(node, store, page, receiver):
    async with Receiver(lambda _: 503) as broken:
        await book(node.http, wish(8, 11, 0.2, aspId=MARKUP, **warned_at(receiver)))
        await book(node.http, wish(8, 11, 0.2, aspId="unreachable", **warned_at(broken)))
        await book(node.http, wish(8, 9, 0.05, aspId="stuck", **warned_at(receiver)))
        await book(node.http, wish(8, 11, 0.2, aspId="deaf"))
        await preview(page, node, *hours(8, 9).values())
        await shows(page, "4 bookings would no longer fit")
        warned, unwarned = group(page, "Will be warned"), group(page, "Cannot be warned")
        await expect(warned.locator("td:first-child [title]")).to_have_count(2)
        for text in (MARKUP, "unreachable", receiver.url):
            await expect(warned).to_contain_text(text)
        for provider, why in [("stuck", "No other window fits"), ("deaf", "warnings are off")]:
            await expect(unwarned.locator("tr", has_text=provider)).to_contain_text(why)
        await stays_in_view(page)
        await press(page, "Add the degradation")
        for provider, texts in {
            MARKUP: ["Overbooked", "Warned"],
            "unreachable": ["Delivery failing", "503"],
            "stuck": ["Not warned", "No other window fits"],
            "deaf": ["Not warned", "warnings are off"],
        }.items():
            for text in texts:
                await expect(row(page, provider)).to_contain_text(text)
        await stays_in_view(page)
    assert len(receiver.requests) == 1
    await press(page, "Week", "link")
    await expect(page.locator("rect.beyond")).to_have_count(1)
    await expect(page.locator("rect.degraded")).to_have_count(1)
    await press(page, "Delete degradation", "link")
    await expect(group(page, "Will fit again").locator("tbody tr")).to_have_count(4)
    await press(page, "Delete the degradation")
    await shows(page, "None. Add one")


async def test_degrading_the_candidates_of_a_warned_policy_names_it(node, store, page, receiver):
    await book(node.http, wish(load=1, aspId="maps", **warned_at(receiver)))
    await degrade(node, 8, 9)
    await settled(store)
    await preview(page, node, *hours(9, 10).values())
    await expect(group(page, "Will be warned")).to_contain_text("maps")
    await press(page, "Add the degradation")
    assert len(await receiver.received(2)) == 2


async def test_confirming_again_adds_and_deletes_nothing_more(node, store, page):
    await preview(page, node, "now", "2h")
    action = await page.locator("form.confirm").get_attribute("action")
    await press(page, "Add the degradation")
    await shows(page, "The degradation is added.")
    await asyncio.sleep(1.1)  # "now" is another second.
    await page.go_back()
    await shows(page, "This degradation is there already")
    again = await node.ops.post(action)
    await page.goto(node.ops_url + again.headers["location"])
    await shows(page, "nothing was added")
    assert await recorded(store) == ["bdt.degrade"]
    (added,) = (await node.ops.get(DEGRADATIONS)).json()
    await node.ops.delete(f"{DEGRADATIONS}/{added['id']}")
    assert (await node.ops.post(action)).status_code == 409
    inner = (await degrade(node, 9, 10, 0.5)).json()["id"]
    await degrade(node, 8, 11, 0.5)
    await page.goto(f"{node.ops_url}/transfers/restore?id={inner}")
    await shows(page, "The capacity stays as it is.", "Other degradations at that time")
    await node.ops.delete(f"{DEGRADATIONS}/{inner}")
    await press(page, "Delete the degradation")
    await shows(page, "no longer there, so nothing was changed")
    assert (await recorded(store)).count("bdt.degradations.delete") == 2


async def test_a_confirmation_acts_only_on_what_it_showed(node, store, page, receiver):
    await preview(page, node, *hours(8, 9).values())
    await expect(group(page, "Will be warned")).to_contain_text("Nobody")
    path = await book(node.http, wish(aspId="late", **warned_at(receiver)))
    await press(page, "Add the degradation")
    await shows(page, "so nothing was done", "late")
    assert (await node.ops.get(DEGRADATIONS)).json() == []
    await page.goto(f"{node.ops_url}/transfers")
    await press(page, "Delete policy", "link")
    await shows(page, "Delete this policy?")
    await select(node.http, path, 2)
    await press(page, "Delete the policy")
    await shows(page, "so nothing was done", "10:00")
    assert await recorded(store) == []
    await press(page, "Delete the policy")
    await shows(page, "The policy is deleted.", "No transfer has been negotiated")


async def test_the_area_in_trouble_comes_first_and_any_week_can_be_shown(serve, store, page):
    areas = [{"name": f"a{n}", "tais": [f"001-01-{n:06x}"]} for n in range(6)]
    node, far = await serve(bdt={"areas": areas}), 14 * 24
    await settled(store)
    for n in range(3):
        await book(node.http, wish(-20, -17, nwAreaInfo=tais(n)))
    await book(node.http, wish(far + 8, far + 11, aspId="far", nwAreaInfo=tais(5)))
    await degrade(node, far + 8, far + 9, areas=["a5"])
    await page.goto(f"{node.ops_url}/transfers")
    await expect(group(page, "Capacity").locator("h2")).to_have_text(["a5", "a0", "a1"])
    day = datetime.fromtimestamp(MIDNIGHT + far * HOUR, UTC)
    await shows(page, f"a5 is overbooked from {day:%a %d %b %Y} 08:00", "outside this chart")
    await press(page, "Show only the overbooked", "link")
    await expect(group(page, "Policies").locator("tbody [title]")).to_have_text(["far"])
    await press(page, "a5", "link")
    await expect(page.locator("rect.beyond")).to_have_count(1)
    await press(page, "Earlier", "link")
    await shows(page, "Nothing is booked in this chart", "Next booking")
    await page.get_by_label("First day").fill(f"{day:%Y-%m-%d}")
    await page.get_by_role("button", name="Show").click()
    await expect(page.locator("rect.beyond")).to_have_count(1)
    await page.goto(f"{node.ops_url}/transfers?day=9999-12-31")
    await shows(page, "The day must be within 732 days of now")


async def test_the_page_labels_each_rating_group_and_follows(serve, store, page, monkeypatch):
    periods = [
        {"start": f"0{hour}:00", "stop": f"0{hour}:05", "rating_group": rating_group}
        for hour, rating_group in enumerate((100, 150, 300))
    ]
    node = await serve(
        bdt={"areas": [{"name": "default", "rating_group": 200, "periods": periods}]}
    )
    await settled(store)
    await page.goto(f"{node.ops_url}/transfers?days=7&day={hours(0, 1)['startTime'][:10]}")
    await expect(page.locator(".chart .label")).to_have_text(
        [f"RG {n}" for n in (300, 200, 150, 100)]
    )
    short = page.get_by_role("img", name="rating group 150").locator("rect")
    await expect(short).to_have_count(7)
    assert (await short.first.bounding_box())["width"] >= 1
    axis = await page.locator(".chart > svg").first.bounding_box()
    label = await page.locator(".chart .x span").nth(1).bounding_box()
    quarter = axis["x"] + axis["width"] / 4
    assert label["x"] + label["width"] / 2 == pytest.approx(quarter, abs=1)
    await shows(page, "Read at", "No transfer has been negotiated")
    await create(node.http, wish(aspId="newcomer"))
    await shows(page, "newcomer")
    monkeypatch.setattr(transfers, "_MOST_POLICIES_FOLLOWED", 0)
    await page.reload()
    await shows(page, "Read at", "only when you reload it")
    await expect(page.locator("[data-live]")).to_have_count(0)


async def test_a_time_is_in_the_zone_of_the_page_and_cancel_keeps_the_form(serve, store, page):
    node = await serve(bdt={"time_zone": "Asia/Tokyo"})
    await settled(store)
    await page.goto(f"{node.ops_url}/transfers")
    await press(page, "Add a degradation", "link")
    await shows(page, "Asia/Tokyo")
    await preview(page, node, "soonish", "2h", 30)
    await shows(page, "the start must be a time such as")
    await page.get_by_label("From").fill("2062-12-25 23:00")
    await press(page, "See whom it would warn")
    await shows(page, "Mon 25 Dec 2062 23:00 JST", "Asia/Tokyo", "and lasts 2h")
    await press(page, "Cancel", "link")
    await expect(page.get_by_label("From")).to_have_value("2062-12-25 23:00")
    await expect(page.get_by_label("Capacity left")).to_have_value("30")
    await stays_in_view(page)
    await press(page, "See whom it would warn")
    await press(page, "Add the degradation")
    await shows(page, "The degradation is added.")
    (added,) = (await node.ops.get(DEGRADATIONS)).json()
    assert added["timeWindow"]["startTime"] == "2062-12-25T14:00:00Z"
