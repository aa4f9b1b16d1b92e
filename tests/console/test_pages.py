"""Each page, driven in Chromium as an operator would."""

import asyncio
import re
import subprocess
import sys

import pytest
from playwright.async_api import expect

from loadtest.processes import clean_environment
from nf.bsf.procedures.operator import search
from tests.pfd.support import SOUTH, provision
from tests.support import bindings as bsf
from tests.support.bindings import discover, found, register

pytestmark = pytest.mark.slow

MARKUP = """"><img src=x onerror=alert(1)></pre><script>alert(2)</script>{{7*7}}"""
EMPTY = {
    "Overview": "No requests in the last five minutes",
    "UEs": "There are no bindings yet",
    "Calls": "There are no Rx sessions",
    "Trace": "Press Start",
    "PFDs": "The catalogue is empty",
    "Transfers": "No transfer has been negotiated",
    "Subscribers": "Nobody has subscribed",
    "Audit": "No change is on record",
}


async def press(page, name, role="button"):
    await page.get_by_role(role, name=name).first.click()


async def shows(page, *texts):
    for text in texts:
        await expect(page.locator("main")).to_contain_text(text)
    assert await page.locator("main img, main script").count() == 0


async def upload(page, name, text):
    file = {"name": name, "mimeType": "text/plain", "buffer": text.encode()}
    await page.locator("[type=file]").set_input_files(file)
    await press(page, "Show the difference")


async def test_signing_in_and_the_empty_pages_by_keyboard_in_a_narrow_window(serve, page):
    node = await serve(ops={"admin_token": "s3cret"})
    await page.set_viewport_size({"width": 360, "height": 700})
    await page.goto(node.ops_url)
    for token in ("wrong", "s3cret"):
        await expect(page.get_by_label("Token")).to_be_focused()
        async with page.expect_navigation():
            await page.keyboard.type(token + "\n")
    for place, (name, text) in enumerate(EMPTY.items()):
        # The link to the content and the brand come first.
        for _ in range(place + 3):
            await page.keyboard.press("Tab")
        async with page.expect_navigation():
            await page.keyboard.press("Enter")
        await expect(page.locator("h1")).to_have_text(name)
        await shows(page, text)
        await page.wait_for_function("() => document.querySelector('.brand img').naturalWidth")
        assert await page.evaluate("document.documentElement.scrollWidth") <= 360
    await press(page, "Sign out")
    await expect(page.locator("h1")).to_have_text("Sign in")
    await page.goto(f"{node.ops_url}/audit")
    await expect(page.locator("h1")).to_have_text("Sign in")


async def test_a_ue_whose_text_is_markup_is_found_traced_and_deleted(node, page, receiver):
    await register(node.http, supi=MARKUP, dnn=MARKUP, ipDomain=MARKUP, other=MARKUP + "\u202e")
    subscription = {"events": ["PCF_UE_BINDING_REGISTRATION", MARKUP], "notifUri": receiver.url}
    await bsf.create(
        node.http, bsf.SUBSCRIPTIONS, subscription | {"notifCorreId": "", "supi": MARKUP}
    )
    await page.goto(f"{node.ops_url}/ues")
    await page.get_by_role("searchbox").fill("10.45.0.2")
    await page.keyboard.press("Enter")
    await shows(page, "A discovery finds pcf.example.org", MARKUP, receiver.url, "\\u202e")
    await page.get_by_label("DNN").fill("ims")
    await press(page, "Ask again")
    await shows(page, "A discovery finds nothing", f"its dnn is {MARKUP} (asked: ims)")
    await press(page, MARKUP, "link")
    await shows(page, "One binding has this identity")
    await press(page, "Start")
    await shows(page, "Listening in 1 process")
    await discover(node.http, ipv4Addr="10.45.0.2")
    await expect(page.get_by_role("region", name="Trace")).to_contain_text(MARKUP)
    await shows(page, "bsf.discover")
    await press(page, "Delete binding", "link")
    await shows(page, "Delete this binding?", MARKUP)
    assert await found(node.http, ipv4Addr="10.45.0.2") == "pcf.example.org"
    await press(page, "Delete the binding")
    await shows(page, "The binding is deleted.", "No binding matches")
    assert await found(node.http, ipv4Addr="10.45.0.2") == 204
    await press(page, "Subscribers", "link")
    await press(page, "End subscription", "link")
    await press(page, "End the subscription")
    await shows(page, "Nobody has subscribed")
    await press(page, "Audit", "link")
    await shows(page, "Removed 1 binding", MARKUP, "subscriptions.delete")


async def test_a_search_that_reads_the_whole_store_goes_on_by_itself(node, page, monkeypatch):
    monkeypatch.setattr(search, "PAGE_SECONDS", 0)
    await asyncio.gather(*(register(node.http, ipv4Addr=f"10.45.{n}.1") for n in range(4)))
    await page.goto(f"{node.ops_url}/ues?q=10.45.0.0/22")
    await expect(page.locator("#rows tr")).to_have_count(4)
    await expect(page.locator("#more")).to_have_text("")
    await page.goto(f"{node.ops_url}/ues?q=other.example.org")
    await shows(page, "No binding matches")


async def test_a_pfd_file_with_markup_is_compared_applied_read_and_exported(node, store, page):
    await provision(store, {"old": {"p": "u"}})
    quoted = '"{}"'.format(MARKUP.replace('"', '""'))
    table = f"applicationId,pfdId,url,domainName\n{quoted},{quoted},{quoted},\nv,p,,*.example.org\n"
    await page.goto(f"{node.ops_url}/pfds")
    await upload(page, "<b>.csv", "applicationId,pfdId,url\n,p,u\n")
    await shows(page, "<b>.csv cannot be applied", "line 2")
    await press(page, "Back to the PFDs", "link")
    await page.get_by_label("Remove your applications").check()
    await upload(page, "pfds.csv", table)
    await shows(page, "2 added, 0 changed, 1 removed", MARKUP, "holds HTML or Markdown")
    await provision(store, {"meanwhile": {"p": "u"}})
    await press(page, "Apply, and remove 1 application")
    await shows(page, "nothing was applied", "2 removed")
    assert (await node.http.get(f"{SOUTH}/applications/v")).status_code == 404
    await press(page, "Apply, and remove 2 applications")
    await shows(page, "The file is applied.", "2 in the catalogue")
    assert (await node.http.get(f"{SOUTH}/applications/v")).status_code == 200
    async with page.expect_download() as download:
        await press(page, "CSV", "link")
    await upload(page, "again.csv", (await (await download.value).path()).read_text())
    await shows(page, "Nothing to apply")
    await page.goto(f"{node.ops_url}/pfds?q=ONERROR")
    await expect(page.locator("tbody tr")).to_have_count(1)
    await press(page, MARKUP, "link")
    await expect(page.locator("h1")).to_have_text(MARKUP)
    await press(page, "Remove", "link")
    await press(page, "Remove the application")
    await shows(page, "1 in the catalogue")


async def test_the_demonstration_is_alive_and_leaves_nothing_behind(page, tmp_path):
    demo = await asyncio.create_subprocess_exec(
        *(sys.executable, "-m", "loadtest.demo", "--seconds", "120"),
        env=clean_environment({"TMPDIR": str(tmp_path)}),
        stdout=subprocess.PIPE,
    )
    try:
        url = re.search(r"http://\S+", (await demo.stdout.readline()).decode())[0]
        await page.goto(url)
        # These come only with a later refresh.
        await shows(page, "All is well", "pcscf.ims.example.org", "ms median")
        await expect(page.locator(".plot").first).to_contain_text(re.compile(r"BSF [1-9]"))
        await page.goto(f"{url}ues?q=10.45.0.2")
        await shows(page, "Routed", "pcf1.core.example.org")
        await page.goto(f"{url}subscribers")
        await shows(page, "status 503")
        await page.goto(f"{url}trace?all=1")
        await press(page, "Start")
        await shows(page, "bsf.discover", "rx.AAR")
        await page.goto(url)
    finally:
        demo.terminate()
        assert await demo.wait() == 0
    await shows(page, "The health is not known", "This replica does not answer")
    assert list(tmp_path.iterdir()) == []
