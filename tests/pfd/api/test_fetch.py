import time
from datetime import datetime
from urllib.parse import quote

import pytest

from loadtest.stores import free_port
from nf.pfd.store.applications import PfdStore
from tests.pfd.support import SOUTH, by_id, create, fetch_all, pfd, provision
from tests.support.node import start_node

pytestmark = pytest.mark.any_topology

APPLICATIONS = f"{SOUTH}/applications"
PULL = f"{APPLICATIONS}/partialpull"


@pytest.mark.parametrize("protocol", ["http2", "http1"])
async def test_one_application_is_fetched_with_its_caching_time(serve, store, protocol, contract):
    http = (await serve(pfd={"caching_time": 600})).client(protocol)
    await provision(store, {"video": {"p": "u"}})
    before = int(time.time())
    response = await http.get(f"{APPLICATIONS}/video")
    contract.check_response(response, contract.PFD.replace("rel-17", "rel-15"))
    body = response.json()
    expiry = datetime.fromisoformat(body.pop("cachingTime")).timestamp()
    assert before + 600 <= expiry <= time.time() + 600
    assert body == {"applicationId": "video", "pfds": [pfd("p", "u")]}
    assert (await http.get(f"{APPLICATIONS}/other")).status_code == 404


async def test_a_caching_time_of_zero_names_none(serve, store):
    node = await serve(pfd={"caching_time": 0})
    await provision(store, {"a": {"p": "u"}})
    assert set((await node.http.get(f"{APPLICATIONS}/a")).json()) == {"applicationId", "pfds"}


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("", ["a", "b", "c", "x,y"]),
        ("/", ["a", "b", "c", "x,y"]),
        ("?application-ids=a&application-ids=c", ["a", "c"]),
        ("?application-ids=a,unknown,b,a", ["a", "b"]),
        ("?application-ids=a%2Cb&application-ids=c", ["a", "b", "c"]),
        ("?application-ids=x%2Cy", ["x,y"]),
        ("?application-ids=unknown", []),
    ],
)
async def test_several_are_fetched_and_unknown_ones_left_out(node, store, query, expected):
    await provision(store, {name: {"p": "u"} for name in ("a", "b", "c", "x,y")})
    found = (await node.http.get(APPLICATIONS + query)).json()
    assert sorted(item["applicationId"] for item in found) == expected


async def test_bad_parameters_are_refused(node):
    for query in ("application-ids=", "supported-features=xyz", "application-ids=%ff"):
        assert (await node.http.get(f"{APPLICATIONS}?{query}")).status_code == 400


async def test_an_id_is_only_text(node, store):
    names = ["partialpull", "a/b c?", "{x}*", "vidéo", '"']
    await provision(store, {name: {"p": name} for name in names})
    for name in names:
        body = (await node.http.get(f"{APPLICATIONS}/{quote(name, safe='')}")).json()
        assert (body["applicationId"], body["pfds"]) == (name, [pfd("p", name)])


@pytest.mark.parametrize("path", ["/a", ""])
async def test_later_members_appear_only_when_negotiated(node, path):
    content = {"pfdId": "p", "domainNames": ["example.org"], "dnProtocol": "TLS_SNI"}
    await create(node.http, {"externalAppId": "a", "pfds": {"p": content}})

    async def fetch(query):
        body = (await node.http.get(f"{APPLICATIONS}{path}{query}")).json()
        return body if path else body[0]

    plain, rich = await fetch(""), await fetch("?supported-features=FFF")
    assert plain["pfds"] == [{"pfdId": "p", "domainNames": ["example.org"]}]
    assert set(plain) == {"applicationId", "pfds", "cachingTime"}
    assert rich.pop("pfdTimestamp")
    assert rich == {
        "applicationId": "a",
        "pfds": [content],
        "supportedFeatures": "d7",
        "cachingTimer": 3600,
    }


async def test_fetching_all_shows_at_once_what_another_process_changed(node, store):
    assert await fetch_all(node.http) == {}
    await provision(store, {"a": {"p": "1"}, "b": {"p": "1"}})
    assert set(await fetch_all(node.http)) == {"a", "b"}
    await provision(store, {"a": {"p": "2"}}, prune=True)
    assert await fetch_all(node.http) == {"a": {"p": pfd("p", "2")}}


@pytest.mark.parametrize("removed", [1, 400], ids=["remembered", "forgotten"])
async def test_a_change_between_two_pages_does_not_tear_the_answer(store, removed):
    await provision(store, {f"app{n}": {"p": "old"} for n in range(700)})
    after = {f"app{n}": {"p": "new"} for n in range(removed, 700)}

    class Interrupted(PfdStore):
        pages = 0

        async def changes(self, *arguments):
            self.pages += 1
            if self.pages == 2:
                await provision(store, after, prune=True)
            return await super().changes(*arguments)

    found = await Interrupted(store).everything()
    assert {name: {"p": entry.pfds[0].urls[0]} for name, entry in found.items()} == after


async def test_a_store_that_is_down_is_503_and_never_an_empty_answer():
    async with start_node(f"redis://127.0.0.1:{free_port()}", jobs=False) as node:
        for path in ("", "/a", "?application-ids=a"):
            assert (await node.http.get(APPLICATIONS + path)).status_code == 503


async def test_a_partial_pull_gives_what_changed_since_each_timestamp(node, store):
    first = {"same": {"p": "1"}, "edited": {"a": "1", "b": "1", "c": "1"}, "gone": {"p": "1"}}
    await provision(store, first)
    fetched = (await node.http.get(f"{APPLICATIONS}?supported-features=10")).json()
    held = [{key: item[key] for key in ("applicationId", "pfdTimestamp")} for item in fetched]
    assert (await node.http.post(PULL, json=held)).status_code == 204

    second = {"same": {"p": "1"}, "edited": {"a": "1", "b": "2"}, "new": {"p": "1"}}
    await provision(store, second, prune=True)
    pulled = (await node.http.post(PULL, json=[*held, {"applicationId": "new"}])).json()
    assert [(i["applicationId"], i.get("partialFlag"), i.get("pfds")) for i in pulled] == [
        ("edited", True, [pfd("b", "2"), {"pfdId": "c"}]),
        ("gone", None, None),
        ("new", None, [pfd("p", "1")]),
    ]
    assert (await node.http.post(PULL, json=pulled)).status_code == 204


async def test_a_pull_gives_the_full_list_if_every_pfd_has_changed(node, store):
    await provision(store, {"app": {"a": "1", "b": "1"}})
    held = (await node.http.post(PULL, json=[{"applicationId": "app"}])).json()
    await provision(store, {"app": {"a": "2", "c": "1"}})
    (pulled,) = (await node.http.post(PULL, json=held)).json()
    assert (pulled.get("partialFlag"), pulled["pfds"]) == (None, [pfd("a", "2"), pfd("c", "1")])


async def test_a_pull_from_before_the_history_is_answered_in_full(node, store):
    await provision(store, {f"app{n}": {"a": "1"} for n in range(1100)})
    asked = [
        {"applicationId": f"app{n}", "pfdTimestamp": "0001-01-01T00:00:00Z"} for n in range(1050)
    ]
    pulled = (await node.http.post(PULL, json=asked)).json()
    assert by_id(pulled) == {f"app{n}": {"a": pfd("a", "1")} for n in range(1050)}
    assert not any("partialFlag" in item for item in pulled)


async def test_a_bad_pull_is_refused(node):
    for body in ([], {}, [{}], [{"applicationId": "a", "pfdTimestamp": "yesterday"}]):
        assert (await node.http.post(PULL, json=body)).status_code == 400


async def test_a_misspelt_parameter_is_refused_and_any_other_ignored(node, store):
    await provision(store, {"video": {"p": "u"}})
    for query, meant in [
        ("?applicationIds=voice", "application-ids"),
        ("?application_id=voice", "application-ids"),
        ("?aplication-ids=voice", "application-ids"),
        ("/video?supportedFeatures=2", "supported-features"),
    ]:
        problem = (await node.http.get(APPLICATIONS + query)).json()
        assert (problem["status"], problem["cause"]) == (400, "INVALID_QUERY_PARAM")
        assert problem["detail"].endswith(f"did you mean {meant}?")
    assert list(by_id((await node.http.get(f"{APPLICATIONS}?trace=1&_=2")).json())) == ["video"]


@pytest.mark.parametrize("path", ["", "/a", "/partialpull"])
async def test_features_given_twice_must_agree(node, store, path):
    await provision(store, {"a": {"p": "1"}})
    method, body = ("POST", [{"applicationId": "a"}]) if "pull" in path else ("GET", None)
    url = f"{SOUTH}/applications{path}?supported-features=2&supported-features="
    assert (await node.http.request(method, url + "2", json=body)).status_code == 200
    refused = await node.http.request(method, url + "1", json=body)
    assert (refused.status_code, refused.json()["cause"]) == (400, "INVALID_QUERY_PARAM")
