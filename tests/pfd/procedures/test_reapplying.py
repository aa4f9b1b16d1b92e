"""An export that is kept, and is applied again after further edits, a restore or a reordering."""

import random

import pytest

from nf.pfd.model import Pfd
from nf.pfd.procedures.changes import Change
from tests.pfd.admin import apply, export, urls
from tests.pfd.support import fetch_all, provision, settled, subscribe
from tests.support.node import eventually

FIRST, SECOND = (f"permit out ip from 192.0.2.{n} to assigned" for n in (9, 1))
DENY = "deny out ip from 192.0.2.0/24 to assigned"


def editor(exported):
    """A function that gives the exported CSV, edited to have these URLs."""
    header, *rows = exported.splitlines()
    marks = {row.split(",")[0]: row.split(",")[-1] for row in rows}
    return lambda wanted: "\n".join(
        [header, *(f"{name},p,,{url},,,{marks.get(name, '')}" for name, url in wanted.items())]
    )


async def test_one_export_is_edited_and_applied_many_times_beside_others_work(node, store):
    chance, file = random.Random(0), dict.fromkeys(("a", "b", "shared"), "old")
    await provision(store, {name: {"p": url} for name, url in file.items()})
    edited = editor(await export(node, unique=True))
    theirs = {"shared": "theirs", "added": "theirs"}
    await provision(store, {name: {"p": url} for name, url in theirs.items()})
    for _ in range(25):
        name, url = chance.choice("abc"), chance.choice(["old", "new", "newer", None])
        file = {name: url for name, url in (file | {name: url}).items() if url}
        await apply(node, edited(file), prune=True)
        assert await urls(node) == file | theirs


@pytest.mark.any_topology
async def test_a_change_on_top_of_an_applied_edit_is_kept_or_is_a_conflict(node, store):
    await provision(store, {"a": {"p": "old"}})
    mine, theirs = editor(await export(node, unique=True)), editor(await export(node, unique=True))
    await apply(node, mine({"a": "mine"}))
    assert (await apply(node, theirs({"a": "old"})))["kept"] == ["a"]
    await apply(node, theirs({"a": "theirs"}), 409)
    await apply(node, theirs({"a": "theirs"}), merge="mine")
    assert (await apply(node, mine({"a": "mine"})))["kept"] == ["a"]
    await apply(node, mine({"a": "again"}), 409)
    pasted = editor(await export(node, application="a", unique=True))({"a": "again"})
    await apply(node, pasted + mine({"b": "new"}).partition("remark")[2])
    assert await urls(node) == {"a": "again", "b": "new"}


async def test_equal_exports_are_told_apart_by_their_paths(command, node, store, tmp_path):
    await provision(store, {"a": {"p": "old"}})
    exported = await export(node)
    assert exported == await export(node)
    for url in ("new", "newer"):
        (tmp_path / "mine.csv").write_text(editor(exported)({"a": url}))
        await command("pfd", "apply", tmp_path / "mine.csv")
    (tmp_path / "theirs.csv").write_text(editor(exported)({"a": "theirs"}))
    said = await command("pfd", "apply", tmp_path / "theirs.csv", "--merge", "theirs")
    assert ("Conflict" in said.stderr, await urls(node)) == (True, {"a": "newer"})


async def test_a_saved_export_says_what_it_kept_and_how_to_go_back(command, node, store):
    await provision(store, {"a": {"p": "old"}})
    saved, plain = [(await command("pfd", "export", *more)).stdout for more in ([], ["--plain"])]
    assert "remark" not in plain
    for way_back, options in ((saved, ["--merge", "off"]), (plain, [])):
        await provision(store, {"a": {"p": "new"}})
        said = (await command("pfd", "apply", "-", input=saved)).stderr
        assert "Kept: application 'a' was changed" in said
        assert "to go back to the file, use --merge off" in said
        await command("pfd", "apply", "-", *options, input=way_back)
        assert await urls(node) == {"a": "old"}


async def test_an_export_brings_back_what_a_restore_has_lost(
    command, node, store, receiver, tmp_path
):
    await subscribe(node.http, receiver.url)
    await provision(store, {name: {"p": "old"} for name in "abc"})
    await export(node)
    await command("backup", tmp_path / "nf.backup")
    await provision(store, {"a": {"p": "new"}, "added": {"p": "new"}})
    saved = await export(node)
    await settled(store)
    await command("restore", tmp_path / "nf.backup", "--replace")

    async def removal_announced():
        return any(each.get("removalFlag") for got in receiver.requests for each in got.json)

    await eventually(removal_announced, 60)
    await provision(store, {"a": {"p": "old"}, "b": {"p": "theirs"}}, prune=True)
    assert (await apply(node, saved))["kept"] == ["b", "c"]
    assert await urls(node) == {"a": "new", "added": "new", "b": "theirs"}


@pytest.mark.parametrize(
    ("second", "options", "reordered"),
    [
        (SECOND, {}, False),
        (SECOND, {"merge": "off"}, True),
        (SECOND, {"plain": True}, True),
        (DENY, {}, True),
    ],
)
async def test_the_order_of_flows_counts_where_it_can_matter(node, second, options, reordered):
    await apply(node, f"applicationId,pfdId,flowDescription\na,p,{FIRST}\na,p,{second}\n")
    header, *rows = (await export(node, plain="plain" in options)).splitlines(True)
    await apply(node, "".join([header, *sorted(rows)]), merge=options.get("merge", "stop"))
    served = (await fetch_all(node.http))["a"]["p"]["flowDescriptions"]
    assert served == ([second, FIRST] if reordered else [FIRST, second])


def test_a_difference_shows_the_flows_that_have_moved():
    before, after = Pfd("p", (FIRST, DENY)), Pfd("p", (DENY, FIRST, SECOND))
    lines = Change("a", (before,), (after,), None).difference()
    assert [(sign, rule.kind, rule.text) for sign, rule in lines] == [
        ("-", "flowDescription 1", FIRST),
        ("-", "flowDescription 2", DENY),
        ("+", "flowDescription", SECOND),
        ("+", "flowDescription 1", DENY),
        ("+", "flowDescription 2", FIRST),
    ]
