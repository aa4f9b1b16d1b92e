"""Exports that are applied after others have changed the catalogue, and the largest application."""

import csv
import io
import itertools
import json

import pytest

from nf.pfd.files.formats import FORMATS
from nf.pfd.procedures.catalogue import OperatorCatalogue
from nf.pfd.store.applications import PfdStore
from tests.pfd.admin import ADMIN, apply, export, urls
from tests.pfd.files.workbooks import workbook
from tests.pfd.support import (
    SOUTH,
    audit,
    create,
    data,
    fetch_all,
    provision,
    replay,
    settled,
    subscribe,
)
from tests.support.node import eventually


@pytest.mark.any_topology
@pytest.mark.parametrize("merge", ["theirs", "mine", "off"])
async def test_every_pair_of_changes_is_merged(node, store, merge):
    """An id is three letters: the application at the export, in the file, and in the store."""
    names = ["".join(sides) for sides in itertools.product("o-", "om-", "omt-")]

    def side(number):
        return {name: {"p": name[number]} for name in names if name[number] != "-"}

    await provision(store, side(0))
    header, *rows = csv.reader(io.StringIO(await export(node)))
    marks = {row[0]: row[-1] for row in rows}
    lines = [f"{name},p,,{name[1]},,,{marks.get(name, '')}" for name in side(1)]
    edited = "\n".join([",".join(header), *lines])
    await provision(store, side(2), prune=True)
    conflicts = {name for name in names if len(set(name)) == 3}
    assert set((await apply(node, edited, 409, prune=True))["conflicts"]) == conflicts
    await apply(node, edited, prune=True, merge=merge)

    def winner(base, mine, theirs):
        if merge == "off" or theirs == base:
            return mine
        return mine if mine != base and merge == "mine" else theirs

    assert await urls(node) == {name: winner(*name) for name in names if winner(*name) != "-"}


@pytest.mark.parametrize("kind", [*FORMATS, "xlsx"])
async def test_the_command_keeps_later_changes_and_stops_at_a_conflict(command, node, store, kind):
    await provision(store, {"a": {"p": "first"}, "b": {"p": "second"}})
    text = (await command("pfd", "export", "--format", kind.replace("xlsx", "csv"))).stdout
    await provision(store, {"b": {"p": "theirs"}, "c": {"p": "theirs"}})

    def edited(old):
        new = text.replace(old, "mine")
        return workbook(csv.reader(io.StringIO(new))) if kind == "xlsx" else new

    refused = await command("pfd", "apply", "-", "--prune", input=edited("second"), status=2)
    assert "application 'b' was changed after the export, and the file has" in refused.stderr
    done = await command("pfd", "apply", "-", "--prune", "--strict", input=edited("first"))
    assert "Kept: application 'c' was added after the export." in done.stderr
    assert await urls(node) == {"a": "mine", "b": "theirs", "c": "theirs"}


async def test_an_export_is_unchanged_however_it_is_sorted(node):
    rows = (f"{name},p,{url}\n" for name in "az" for url in range(130, 100, -1))
    await apply(node, "applicationId,pfdId,url\n" + "".join(rows).replace(",1", ",u1"))
    lines = (await export(node)).splitlines(True)
    for order in ([lines[0], *sorted(lines[1:])], sorted(lines), sorted(lines, reverse=True)):
        answer = await apply(node, "".join(order), prune=True, strict=True)
        assert answer["changed"] == answer["removed"] == answer["kept"] == []


async def test_a_copied_row_is_a_new_application_even_if_it_was_an_afs(node):
    await create(node.http, data("game"))
    text = await export(node)
    assert text.endswith(" of AF\n")
    assert (await apply(node, text.replace("game,", "copy,")))["added"] == ["copy"]
    recased = await apply(node, text.replace("game,", "GAME,"), dryRun=True)
    assert "'GAME' was exported as 'game'" in recased["warnings"][0]


async def test_a_marker_that_an_af_sent_does_not_refuse_an_export(node):
    await create(node.http, data("game", p="include:other"))
    for kind in FORMATS:
        assert (await apply(node, await export(node, kind)))["kept"] == []


async def test_the_export_of_one_application_prunes_no_other(node, store):
    await provision(store, {"a": {"p": "u"}, "b": {"p": "u"}})
    one = await export(node, "json", application="a")
    assert [each["applicationId"] for each in json.loads(one)["applications"]] == ["a"]
    assert (await apply(node, one, 409, prune=True))["conflicts"] == ["b"]


async def test_an_export_of_another_store_is_applied_as_written(node, store, redis):
    await provision(store, {"a": {"p": "staging"}})
    text = await export(node)
    redis.flush()
    await provision(store, {"a": {"p": "production"}})
    assert "another store" in (await apply(node, text))["warnings"][0]
    assert await urls(node) == {"a": "staging"}


async def test_a_confirmation_does_not_fit_again_when_its_change_is_undone(node, store):
    table = "applicationId,pfdId,url\na,p,u\n"
    seen = (await apply(node, table, dryRun=True))["seen"]
    await apply(node, table, seen=seen)
    await apply(node, table, 409, seen=seen)
    await OperatorCatalogue(PfdStore(store), 9).delete(["a"], dry_run=False, audit=audit(store))
    await apply(node, table, 409, seen=seen)
    assert await urls(node) == {}


async def test_a_list_replaces_only_its_pfd_and_keeps_its_protocol(command, node):
    table = "applicationId,pfdId,domainName,dnProtocol\na,p,p.example,TLS_SNI\na,q,q.example,\n"
    await apply(node, table)
    await command("pfd", "import", "a", "p", "-", input="full:new.example\n")
    assert (await node.ops.get(f"{ADMIN}/applications/a")).json()["pfds"] == [
        {"pfdId": "p", "domainNames": ["new.example"], "dnProtocol": "TLS_SNI"},
        {"pfdId": "q", "domainNames": ["q.example"]},
    ]


@pytest.mark.slow
async def test_27490_networks_are_stored_served_notified_exported_and_restored(
    command, node, store, receiver, tmp_path
):
    networks = [f"2001:db8:aaaa:bbbb:cccc:dddd:{0x1000 + n:x}:ff00/120" for n in range(27_490)]
    await subscribe(node.http, receiver.url)
    done = await command("pfd", "import", "big", "p", "-", "--strict", input="\n".join(networks))
    assert "check that your SMFs and UPFs take so many" in done.stderr
    await settled(store)
    served = await fetch_all(node.http)
    assert [rule.split()[4] for rule in served["big"]["p"]["flowDescriptions"]] == networks
    assert replay(receiver.requests) == served
    for kind in FORMATS:
        assert (await apply(node, await export(node, kind), merge="off"))["changed"] == []
    await command("backup", tmp_path / "nf.backup")
    fewer = "\n".join(networks[1:])
    answer = await node.ops.post(f"{ADMIN}/applications/big/pfds/p/import", content=fewer)
    assert answer.json()["changed"] == ["big"]
    await command("restore", tmp_path / "nf.backup", "--replace")

    async def restored():
        fetched = await node.http.get(f"{SOUTH}/applications/big")
        return fetched.json().get("pfds") == [served["big"]["p"]]

    await eventually(restored, 60)
