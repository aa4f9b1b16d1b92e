"""The PFD pages in Chromium, while a second operator or an AF changes the catalogue."""

import codecs

import pytest
from playwright.async_api import expect

from nf.ops.audit import read_audit
from tests.console.test_pages import press, shows
from tests.pfd.support import create, data, fetch_all, provision

pytestmark = pytest.mark.slow

HEADER = "applicationId,pfdId,flowDescription,domainName,comment\n"


async def download(page, url):
    await page.goto(url)
    async with page.expect_download() as started:
        await press(page, "CSV", "link")
    return (await (await started.value).path()).read_bytes()


async def upload(page, node, content, prune=False):
    await page.goto(f"{node.ops_url}/pfds")
    await page.get_by_label("Remove your applications").set_checked(prune)
    file = {"name": "pfds.csv", "mimeType": "text/csv", "buffer": content}
    await page.locator("[type=file]").set_input_files(file)
    await press(page, "Show the difference")


async def apply(node, rows):
    assert (await node.ops.post("/admin/v1/pfd/apply", content=HEADER + rows)).status_code == 200


async def urls(node):
    return {name: pfds["p"]["urls"][0] for name, pfds in (await fetch_all(node.http)).items()}


async def test_another_operators_work_stays_or_comes_first_as_a_conflict(node, store, page):
    many = {f"a{n}": {"p": "edited"} for n in range(250)}
    await provision(store, many | {"fixed": {"p": "wrong"}, "zz": {"p": "edited"}})
    exported = await download(page, f"{node.ops_url}/pfds")
    theirs = dict.fromkeys(("added", "fixed", "zz"), "theirs")
    await provision(store, {name: {"p": url} for name, url in theirs.items()})
    await upload(page, node, exported.replace(b"edited", b"mine"), prune=True)
    await shows(page, "250 changed, 0 removed", "1 conflict", "added was added after the export")
    await expect(page.locator("h2").first).to_have_text("zz")
    await press(page, "Choose my version")
    await shows(page, "251 changed", "Your version will replace theirs")
    await press(page, "Keep their changes")
    await shows(page, "Their version stays")
    await press(page, "Apply")
    await shows(page, "The file is applied.")
    assert await urls(node) == dict.fromkeys(many, "mine") | theirs


async def test_a_removal_takes_only_the_rules_that_it_showed(node, store, page):
    await provision(store, {"a": {"p": "seen"}})
    await page.goto(f"{node.ops_url}/pfds/delete?id=a")
    await provision(store, {"a": {"p": "unseen"}})
    await press(page, "Remove the application")
    await shows(page, "It has changed", "unseen")
    assert await urls(node) == {"a": "unseen"}
    async with page.expect_request("**/pfds/delete?*") as confirmation:
        await press(page, "Remove the application")
    await shows(page, "The application is removed.")
    await provision(store, {"a": {"p": "unseen"}})
    assert (await node.ops.post((await confirmation.value).url)).status_code == 409
    assert [e.action for e in (await read_audit(store, 9)).items].count("pfd.delete") == 1


async def test_an_afs_applications_in_an_export_are_passed_over(node, store, page):
    await provision(store, {"ours": {"p": "old"}})
    deleted, changed = [await create(node.http, data(name)) for name in ("deleted", "changed")]
    exported = await download(page, f"{node.ops_url}/pfds")
    assert exported.count(b" of AF") == 2
    await node.http.delete(deleted)
    await node.http.put(f"{changed}/applications/changed", json=data("changed", p="v"))
    await upload(page, node, exported.replace(b"old", b"new"))
    await shows(page, "0 added, 1 changed", "deleted was exported as an AF's")
    await press(page, "Apply")
    await shows(page, "The file is applied.")
    assert await urls(node) == {"ours": "new", "changed": "v"}
    await create(node.http, data("deleted"))


async def test_an_export_suits_excel_and_is_unchanged_once_sorted_and_saved(node, page):
    await apply(node, "Caf\xe9,p,,z.example\nCaf\xe9,p,,a.example\n")
    exported = await download(page, f"{node.ops_url}/pfds/application?id=Caf\xe9")
    assert exported.startswith(codecs.BOM_UTF8)
    header, *rows = exported.decode("utf-8-sig").splitlines()
    await upload(page, node, "\r\n".join([header, *sorted(rows)]).encode("cp1252"))
    await shows(page, "already matches", "'Caf\xe9' was read as Windows-1252")
    await upload(page, node, f"{HEADER}b,p,,b.example,Ada\u2019s\n".encode("cp1252"))
    await shows(page, "1 added")
    await expect(page.locator(".note")).to_have_count(0)


async def test_an_edit_survives_a_slip_and_a_conflict_and_is_made_once(node, store, page):
    await provision(store, {"a": {"p": "</textarea>old"}})
    await page.goto(f"{node.ops_url}/pfds/application?id=a")
    await press(page, "Edit", "link")
    text = await (editor := page.get_by_role("textbox")).input_value()
    await provision(store, {"a": {"p": "theirs"}})
    await editor.fill(slip := text.replace("urls", "uris"))
    await press(page, "Show the difference")
    await shows(page, "'uris' is none of")
    await expect(editor).to_have_value(slip)
    await editor.fill(text := text.replace("</textarea>old", "mine"))
    await press(page, "Show the difference")
    await shows(page, "Someone else has changed this too", "theirs")
    await press(page, "Edit again")
    await expect(editor).to_have_value(text)
    await press(page, "Show the difference")
    await press(page, "Choose my version")
    await shows(page, "Apply your edit?")
    action = await page.locator("form.confirm").get_attribute("action")
    file = {"file": (None, await page.locator("[name=file]").input_value())}
    await press(page, "Apply")
    await shows(page, "The application is saved.", "mine")
    assert "Nothing to apply" in (await node.ops.post(action, files=file)).text
    assert [e.door for e in (await read_audit(store, 9)).items].count("console") == 1


async def test_a_list_of_27490_networks_replaces_150_domains_and_is_searched(node, page):
    await apply(node, "".join(f"big,servers,,old{n}.example\n" for n in range(150)))
    networks = "\n".join(f"10.{n >> 8}.{n & 255}.0/24" for n in range(27_490))
    await page.goto(f"{node.ops_url}/pfds/application?id=big")
    await press(page, "Import a list", "link")
    await page.get_by_label("PFD").fill("servers")
    file = {"name": "ranges.txt", "mimeType": "text/plain", "buffer": networks.encode()}
    await page.locator("[type=file]").set_input_files(file)
    await press(page, "Show the difference")
    await shows(page, "27,290 more rules added", "check that your SMFs")
    for side, shown in (("removed", 150), ("added", 200)):
        await expect(page.locator(f"li.{side}")).to_have_count(shown)
    await press(page, "Apply")
    await shows(page, "27,490 in 1 PFD")
    await page.set_viewport_size({"width": 390, "height": 900})
    await page.goto(f"{node.ops_url}/pfds?q=10.107.97.9")
    await expect(page.locator("td.code")).to_contain_text("10.107.97.0/24")
    await page.locator("tbody a").click()
    await shows(page, "1 of 27,490")
    await expect(page.locator("td.code")).to_contain_text("10.107.97.0/24")
    await expect(page.locator("td.code")).to_be_in_viewport(ratio=1)
