"""Random sequences of operations through two replicas, against a plain in-memory BSF.

A registration takes either the usual way or the general one, which must agree.
"""

import collections
import contextlib
import functools
import inspect
import itertools
import random
from ipaddress import ip_network

import pytest
from redis import Redis

from loadtest.faults.outages import flush_scripts
from loadtest.stores import Deployment
from nf.bsf.rules.record import now_ms
from nf.http.dispatch import Dispatcher
from tests.support.bindings import (
    BINDINGS,
    SUBSCRIPTIONS,
    binding,
    buckets,
    create,
    discover,
    patch,
)
from tests.support.node import eventually, start_node

CAME = "PCF_PDU_SESSION_BINDING_REGISTRATION"
WAYS = {("POST", "usual"), ("POST", "general"), ("GET", "usual"), ("DELETE", "usual")}
VALUES = {
    "ipv4Addr": ["10.0.0.1", "10.0.0.2", "10.0.1.1"],
    "ipv6Prefix": ["2001:db8::/48", "2001:db8::/64", "2001:db8:0:0::5/64", "2001:db8::1/128"],
    "addIpv6Prefixes": [["2001:db8:0:1::/64"], ["2001:db8::/56", "2001:db8::1/128"]],
    "macAddr48": ["00-00-5e-00-53-0a", "00-00-5E-00-53-0A", "00-00-5e-00-53-0b"],
    "ipv4FrameRouteList": [["10.0.0.0/16"], ["10.0.1.0/24", "10.0.0.2/32"]],
    "ipDomain": ["east", "west"],
    "supi": ["imsi-00101000001", "imsi-00101000002"],
    "gpsi": ["msisdn-15550001", "msisdn-15550002"],
    "dnn": ["internet", "Internet", "ims"],
    "snssai": [{"sst": 1}, {"sst": 1, "sd": "00000a"}, {"sst": 1, "sd": "00000A"}],
    "pcfFqdn": ["a.example.org", "A.example.org", "b.example.org"],
}
ASKED = {
    "ipv4Addr": [*VALUES["ipv4Addr"], "10.0.1.9", "10.0.9.9", "10.9.9.9"],
    "ipv6Prefix": ["2001:db8::1/128", "2001:db8::2/128", "2001:db8:0:1::1/128", "2001:db8::/60"],
    "macAddr48": VALUES["macAddr48"],
}
PATCHABLE = ["ipv4Addr", "ipv6Prefix", "addIpv6Prefixes", "macAddr48", "ipDomain"]


def plain(name, value):
    return str(value).lower() if name in ("dnn", "snssai", "pcfFqdn") else value


def own_addresses(body):
    texts = [body.get("ipv4Addr"), body.get("ipv6Prefix"), *body.get("addIpv6Prefixes", [])]
    networks = {ip_network(text, strict=False) for text in texts if text}
    return networks | ({body["macAddr48"].lower()} if "macAddr48" in body else set())


def rank(body, name, asked):
    """How well a binding covers an address: (length, is the UE's own), or None."""
    own = own_addresses(body)
    if name == "macAddr48":
        return (48, True) if asked.lower() in own else None
    target = ip_network(asked, strict=False)
    held = [a for a in own if not isinstance(a, str)]
    held += map(ip_network, body.get("ipv4FrameRouteList", []))
    covering = [n for n in held if n.version == target.version and target.subnet_of(n)]
    return max(((n.prefixlen, n in own) for n in covering), default=None)


def reach(body):
    return frozenset(own_addresses(body) | set(map(ip_network, body.get("ipv4FrameRouteList", []))))


def alike(bodies, *names):
    return len({tuple(plain(n, body.get(n)) for n in names) for body in bodies}) == 1


class Oracle:
    """`bindings` is in the order in which they were last registered or patched."""

    def __init__(self, policy, dialect):
        self.policy, self.dialect = policy, dialect
        self.bindings = {}

    def originals(self, new):
        return [p for p, old in self.bindings.items() if old == new and self.policy != "never"]

    def register(self, path, new):
        kept = {p: old for p, old in self.bindings.items() if not self._replaces(new, old)}
        self.bindings = kept | {path: new}

    def _replaces(self, new, old):
        if self.policy == "never" or not alike([new, old], "ipDomain", "dnn", "snssai"):
            return False
        if new["supi"] == old["supi"]:
            return bool(own_addresses(old) & own_addresses(new)) and reach(old) <= reach(new)
        return self.policy == "always" and bool(own_addresses(old) & own_addresses(new))

    def answer(self, matches):
        """A binding, or the status."""
        if len(matches) < 2:
            return matches[0] if matches else 204
        if not alike(matches, "ipDomain", "dnn", "snssai", "pcfFqdn"):
            return 400
        one_session = alike(matches, "supi") and set.intersection(*map(own_addresses, matches))
        if self.policy == "never":
            distinct = len(set(map(reach, matches))) == len(matches)
            return matches[-1] if one_session and distinct else 400
        return matches[-1] if one_session or self.dialect != "strict" else 400

    def discover(self, name, asked, filters):
        ranked = [
            (score, body)
            for body in self.bindings.values()
            if all(plain(n, body.get(n)) == plain(n, value) for n, value in filters.items())
            and (score := rank(body, name, asked))
        ]
        return [body for score, body in ranked if score == max(s for s, _ in ranked)]


@pytest.fixture
def ways(monkeypatch):
    """Counts each kind of request by whether it ran as steps alone or needed a task."""
    counts, serve = collections.Counter(), Dispatcher.serve

    def counted(dispatcher, request, *answering):
        steps, way, outcome = serve(dispatcher, request, *answering), "usual", None
        with contextlib.suppress(StopIteration):
            step = next(steps)
            while True:
                way = "general" if inspect.iscoroutine(step) else way
                try:
                    outcome = yield step
                except Exception as error:
                    step = steps.throw(error)
                else:
                    step = steps.send(outcome)
        if request.method != b"PATCH" and b"pcfBindings" in request.path:
            counts[request.method.decode(), way] += 1

    monkeypatch.setattr(Dispatcher, "serve", counted)
    return counts


@pytest.mark.any_topology
@pytest.mark.parametrize(
    ("seed", "policy", "dialect", "subscribed"),
    [
        (1, "same-ue", "interop", False),
        (2, "always", "interop", True),
        (3, "never", "interop", False),
        (4, "same-ue", "strict", True),
    ],
)
async def test_random_operations_agree_with_the_oracle(
    redis, receiver, ways, monkeypatch, seed, policy, dialect, subscribed
):
    forget_scripts = functools.partial(flush_scripts, redis)

    # A test is slower than real traffic, which keeps the cached "no subscription" fresh.
    monkeypatch.setattr("nf.bsf.store.watched.CACHE_SECONDS", 0.5)
    async with replicas(redis.url, policy, dialect) as clients:
        if subscribed:
            body = {"events": [CAME], "notifUri": receiver.url, "notifCorreId": "c"}
            path = await create(clients[0], SUBSCRIPTIONS, body | {"supi": VALUES["supi"][0]})
        await drive(clients, monkeypatch, seed, Oracle(policy, dialect), forget_scripts)
        if subscribed:
            await receiver.received(1)
            await clients[0].delete(path)
        await eventually(lambda: not buckets(redis))
    assert {way for way, count in ways.items() if count >= 3} == WAYS


async def test_they_agree_on_the_embedded_store(embedded_url, ways, monkeypatch):
    monkeypatch.setattr("nf.bsf.store.watched.CACHE_SECONDS", 0.5)
    async with replicas(embedded_url, "same-ue", "interop") as clients:
        with Redis.from_url(embedded_url) as server:
            await drive(clients, monkeypatch, 5, Oracle("same-ue", "interop"), server.script_flush)
            await eventually(lambda: not server.keys("nf:b:*"))
    assert {way for way, count in ways.items() if count >= 3} == WAYS


@pytest.mark.any_topology
async def test_they_agree_when_each_write_waits_for_a_replica(topology, receiver, monkeypatch):
    with Deployment(topology, replicas=1) as redis:
        waiting = {"url": redis.url, "wait_replicas": 1}
        async with replicas(redis.url, "same-ue", "interop", redis=waiting) as clients:
            body = {"events": [CAME], "notifUri": receiver.url, "notifCorreId": "c"}
            path = await create(clients[0], SUBSCRIPTIONS, body | {"supi": VALUES["supi"][0]})
            forget_scripts = functools.partial(flush_scripts, redis)
            await drive(clients, monkeypatch, 6, Oracle("same-ue", "interop"), forget_scripts)
            await receiver.received(1)
            await clients[0].delete(path)
            await eventually(lambda: not buckets(redis))


@contextlib.asynccontextmanager
async def replicas(url, policy, dialect, **tables):
    """A client of each of two, one for each protocol."""
    start = functools.partial(start_node, url, checked=False, **tables)
    settings = {"replace": policy, "dialect": dialect}
    async with start(bsf=settings) as first, start(bsf=settings) as second:
        yield first.http, second.http1


async def drive(clients, monkeypatch, seed, oracle, forget_scripts):
    # Which binding is the newest is defined only to the millisecond.
    ticks = itertools.count(now_ms())
    for module in ("registration", "registry"):
        monkeypatch.setattr(f"nf.bsf.procedures.{module}.now_ms", lambda: next(ticks))
    rng, paths, outcomes = random.Random(seed), [], set()
    policy, dialect = oracle.policy, oracle.dialect

    def some(names, chance):
        # Only outside `strict` may a MAC address stand beside an IP address.
        allowed = [name for name in names if dialect != "strict" or name != "macAddr48"]
        return {name: rng.choice(VALUES[name]) for name in allowed if rng.random() < chance}

    for step in range(700):
        http, action = rng.choice(clients), rng.random()
        if step % 100 == 50:
            forget_scripts()
        if action < 0.15 or not paths:
            if oracle.bindings and action < 0.09:
                # A retry, or what differs from a stored binding in one member.
                changed = some(rng.sample(["supi", "ipv6Prefix", "ipv4Addr", "pcfFqdn"], 1), 0.8)
                body = rng.choice(list(oracle.bindings.values())) | changed
            else:
                members = some(VALUES, 0.3) | some(["supi", "dnn", "snssai"], 1)
                body = binding(**{"ipv4Addr": None, "suppFeat": "3", **members})
                # With an unknown member, a body is not stored as it came.
                body |= {"step": step} if step % 2 else {}
            if not own_addresses(body):
                assert (await http.post(BINDINGS, json=body)).status_code == 400
                continue
            path, originals = await create(http, BINDINGS, body), oracle.originals(body)
            assert path in originals if originals else path not in paths
            outcomes.add("repeated" if originals else "new")
            paths.append(path)
            oracle.register(path, body)
        elif action < 0.25:
            path = rng.choice(paths[-8:])
            change = some(PATCHABLE, 0.3) | dict.fromkeys(some(PATCHABLE, 0.3))
            response = await patch(http, path, change)
            result = {
                k: v for k, v in (oracle.bindings.get(path, {}) | change).items() if v is not None
            }
            if path not in oracle.bindings:
                assert response.status_code == 404
            elif own_addresses(result):
                assert response.json() == result
                del oracle.bindings[path]
                oracle.bindings[path] = result
            else:
                assert response.status_code == 400
        elif action < 0.38:
            path = rng.choice([*oracle.bindings, paths[-1]])
            existed = oracle.bindings.pop(path, None)
            assert (await http.delete(path)).status_code == (204 if existed else 404)
        else:
            name = rng.choice(list(ASKED))
            asked = rng.choice(ASKED[name])
            filters = some(["ipDomain", "supi", "gpsi", "dnn", "snssai"], 0.15)
            response = await discover(http, **{name: asked}, **filters)
            matches, status = oracle.discover(name, asked, filters), response.status_code
            assert (response.json() if status == 200 else status) == oracle.answer(matches), step
            outcomes.add("newest" if status == 200 and len(matches) > 1 else status)

    assert outcomes == {200, 204, 400, "newest", "new"} | (
        {"repeated"} if policy != "never" else set()
    )
    for path in oracle.bindings:
        assert (await clients[0].delete(path)).status_code == 204
