import asyncio
import json
from pathlib import Path

import pytest
from click.shell_completion import ShellComplete
from click.testing import CliRunner

from nf.cli.main import main
from tests.pfd.files.workbooks import workbook
from tests.pfd.support import create, data, fetch_all, replay, settled, subscribe

EXAMPLE = Path(__file__).parents[2] / "deploy" / "examples" / "pfds.yaml"
TABLE = "applicationId,pfdId,url\nvoice,media,u\nnew,p,v\n"


@pytest.fixture
def pfd(redis):
    async def run(*arguments, status=0, stream="", store=("--redis-url", redis.url), **options):
        line = ["pfd", *map(str, (*arguments, *store))]
        result = await asyncio.to_thread(
            CliRunner().invoke, main, line, catch_exceptions=False, **options
        )
        assert result.exit_code == status, result.output
        return getattr(result, stream or ("stderr" if status else "stdout"))

    return run


async def test_apply_is_served_notified_and_idempotent(pfd, node, store, receiver):
    await subscribe(node.http, receiver.url)
    assert (await pfd("apply", EXAMPLE)).endswith("3 added, 0 changed, 0 removed, 0 unchanged\n")
    await settled(store)
    again = await pfd("apply", EXAMPLE.with_suffix(".csv"), "--prune")
    assert again == "0 added, 0 changed, 0 removed, 3 unchanged\n"
    await settled(store)
    assert len(receiver.requests) == 1
    assert replay(receiver.requests) == await fetch_all(node.http)


async def test_a_dry_run_shows_the_difference_and_prune_then_makes_it(pfd):
    await pfd("apply", EXAMPLE)
    before = await pfd("export", "--plain")
    shown = await pfd("apply", "-", "--dry-run", "--prune", input=TABLE.encode("utf-16"))
    assert shown.splitlines()[:6] == [
        "~ voice",
        "    - media  flowDescription  permit out 17 from 203.0.113.10 16384-32767 to assigned",
        "    + media  url  u",
        "+ new",
        "    + p  url  v",
        "- video",
    ]
    assert await pfd("export", "--plain") == before
    assert "1 added, 1 changed, 0 removed" in await pfd("apply", "-", input=TABLE)
    assert "2 removed, 2 unchanged" in await pfd("apply", "-", "--prune", input=TABLE)
    assert [line.split()[:3] for line in (await pfd("list")).splitlines()[1:]] == [
        ["new", "1", "operator"],
        ["voice", "1", "operator"],
    ]


async def test_a_bad_file_changes_nothing(pfd, tmp_path):
    (tmp_path / "bad.csv").write_text(TABLE + "late,p,\n")
    assert "bad.csv: line 4: needs" in await pfd("apply", tmp_path / "bad.csv", status=2)
    assert "cannot read" in await pfd("apply", tmp_path / "absent.csv", status=2)
    for flags in ([], ["--dry-run"]):
        limit = {"NF_PFD__MAX_APPLICATIONS": "2"}
        assert "max_applications" in await pfd("apply", EXAMPLE, *flags, env=limit, status=2)
    assert json.loads(await pfd("list", "--json")) == []


async def test_an_afs_applications_are_neither_overwritten_nor_pruned(pfd, node):
    await create(node.http, data("voice"), data("video"))
    refused = await pfd("apply", EXAMPLE, status=2)
    assert all(f"'{name}' belongs to AF 'af1'" in refused for name in ("voice", "video"))
    losses = await pfd("delete", "voice", "video", "--dry-run", stream="stderr")
    assert "Would remove 2 applications with 2 PFDs, including what AF af1 provisioned." in losses
    assert "0 removed" in await pfd("apply", "-", "--prune", input="applications: []")
    assert "2 unchanged" in await pfd("apply", "-", input=await pfd("export"))
    assert json.loads(await pfd("show", "voice", "--json"))["owner"]["scsAsId"] == "af1"


async def test_show_and_delete(pfd):
    await pfd("apply", EXAMPLE)
    assert "names    dnProtocol       TLS_SNI" in await pfd("show", "video")
    assert "no application 'absent'" in await pfd("delete", "video", "absent", status=1)
    await pfd("delete", "video", "--dry-run")
    assert await pfd("delete", "video") == "- video\n0 added, 0 changed, 1 removed\n"
    await pfd("show", "video", status=1)
    await pfd("show", "\udcff", status=2)


@pytest.mark.parametrize("kind", ["yaml", "json", "csv"])
async def test_an_export_restores_the_catalogue(pfd, redis, kind):
    await pfd("apply", EXAMPLE)
    exported = await pfd("export", "--format", kind)
    redis.flush()
    assert "3 added" in await pfd("apply", "-", input=exported)
    assert "3 unchanged" in await pfd("apply", EXAMPLE)


@pytest.mark.parametrize("kind", ["yaml", "json", "csv"])
async def test_applying_an_export_of_what_an_af_sent_changes_nothing(pfd, node, kind):
    pfds = {
        name: {"pfdId": name, "urls": [" x "], "domainNames": ["d"], "dnProtocol": name}
        for name in ("QUIC_SNI", "tls_sni")
    }
    await create(node.http, {"externalAppId": "#k", "pfds": pfds})
    output = await pfd("apply", "-", input=await pfd("export", "--format", kind), stream="output")
    assert "0 added, 0 changed, 0 removed, 1 unchanged" in output
    assert "dnProtocol 'QUIC_SNI' is none of" in output


@pytest.mark.parametrize(
    "content",
    ["applicationId,pfdId,url\n", "---\n", workbook([["applicationId", "pfdId"]])],
    ids=["csv", "yaml", "xlsx"],
)
async def test_a_file_without_applications_prunes_nothing(pfd, content):
    await pfd("apply", EXAMPLE, "--strict")
    assert "is empty" in await pfd("apply", "-", "--prune", input=content, status=2)
    assert len(json.loads(await pfd("list", "--json"))) == 3


async def test_a_workbook_is_read_from_standard_input(pfd):
    book = workbook(line.split(",") for line in TABLE.split())
    assert "2 added" in await pfd("apply", "-", input=book)
    assert "2 unchanged" in await pfd("apply", "-", input=TABLE)


async def test_strict_refuses_what_is_otherwise_a_warning(pfd):
    doubtful, warning = TABLE + "new,p,n/a\n", "standard input: line 4, urls item 1: 'n/a' looks"
    assert warning in await pfd("apply", "-", "--strict", input=doubtful, status=2)
    assert warning in await pfd("apply", "-", input=doubtful + "bad,p,\n", status=2)
    assert json.loads(await pfd("list", "--json")) == []
    assert f"Warning: {warning}" in await pfd("apply", "-", input=doubtful, stream="stderr")
    assert "n/a" in await pfd("show", "new")


async def test_a_store_above_a_lowered_limit_can_still_be_changed(pfd):
    await pfd("apply", "-", input=TABLE)
    low = {"NF_PFD__MAX_APPLICATIONS": "1"}
    assert "1 changed" in await pfd("apply", "-", input=TABLE + "new,q,w\n", env=low)
    assert "max_applications" in await pfd("apply", EXAMPLE, env=low, status=2)


async def test_only_a_real_apply_creates_a_store_and_each_change_names_it(pfd, tmp_path):
    store = ("--data-dir", directory := tmp_path / "typo")
    shown = await pfd("apply", EXAMPLE, "--dry-run", store=store, stream="output")
    assert "Would create a new store" in shown
    assert "3 added" in shown
    for command in (["list"], ["export"], ["show", "video"], ["delete", "video"]):
        assert "no store in" in await pfd(*command, store=store, status=2)
    await pfd("apply", "-", input="applications:", store=store, status=2)
    assert not directory.exists()
    made = await pfd("apply", EXAMPLE, store=store, stream="stderr")
    assert f"Created a new store in {directory}" in made
    assert f"Store: {directory}" in await pfd("delete", "video", store=store, stream="stderr")


def test_the_shell_completes_the_name_of_the_file():
    completion = ShellComplete(main, {}, "nf", "_NF_COMPLETE")
    assert [item.type for item in completion.get_completions(["pfd", "apply"], "de")] == ["file"]
