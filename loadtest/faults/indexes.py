"""The BSF's keys, read straight from Redis and judged without the BSF's store or its sweep.

Only the stored format is shared: how a term is spelt, and how a key is made from it.
"""

import asyncio
import json
from dataclasses import dataclass, field
from typing import Any

import redis

from loadtest.faults.workload import Finding
from loadtest.stores import Deployment
from nf.bsf.rules import terms
from nf.bsf.rules.record import DIGEST_LENGTH, decode_record, digest
from nf.bsf.service import Bsf
from nf.bsf.settings import BsfSettings
from nf.store.client import Store

_SESSIONS, _WATCHERS = b"nf:b:pdu:", b"nf:b:sub:"

_Entry = tuple[bytes, bytes]
"""A key, and a field or member of it."""


@dataclass(slots=True)
class Snapshot:
    hashes: dict[bytes, dict[bytes, bytes]] = field(default_factory=dict)
    lengths: set[bytes] = field(default_factory=set)

    @property
    def bindings(self) -> dict[bytes, Any]:
        return {
            name: json.loads(decode_record(value).body)
            for key, entries in self.hashes.items()
            for name, value in entries.items()
            if key == _SESSIONS + name[:DIGEST_LENGTH]
        }


def read_snapshot(deployment: Deployment) -> Snapshot:
    snapshot = Snapshot()
    for server in deployment.primaries:
        with redis.Redis(server.host, server.port) as client:
            keys = server.call("KEYS", "nf:b:*") + server.call("KEYS", "nf:{bsf}:subscriptions")
            pipeline = client.pipeline(transaction=False)
            for key in keys:
                pipeline.hgetall(key)
            snapshot.hashes.update(zip(keys, pipeline.execute(), strict=True))
        for key in server.call("KEYS", "nf:bsf:lengths:6"):
            snapshot.lengths.update(server.call("SMEMBERS", key))
    return snapshot


async def wrong_after_sweep(deployment: Deployment, store: Store) -> list[Finding]:
    """Reads twice if need be, since a write that got 503 may arrive during the first reading."""
    await Bsf(BsfSettings(), store).sweep().run()
    if not (first := set(wrong_entries(await asyncio.to_thread(read_snapshot, deployment)))):
        return []
    second = wrong_entries(await asyncio.to_thread(read_snapshot, deployment))
    return [finding for finding in second if finding in first]


def wrong_entries(snapshot: Snapshot) -> list[Finding]:
    due: set[_Entry] = set()
    lengths = set()
    for name, body in snapshot.bindings.items():
        found_by = [terms.supi(body["supi"]), terms.gpsi(body["gpsi"])]
        if pcf := body.get("pcfId"):
            found_by.append(terms.pcf(pcf, name[:2]))
        if address := body.get("ipv4Addr"):
            found_by.append(terms.ipv4(address))
        if prefix := body.get("ipv6Prefix"):
            found_by.append(terms.ipv6_prefix(prefix))
            lengths.add(prefix.partition("/")[2].encode())
        due.add((_SESSIONS + name[:DIGEST_LENGTH], name))
        due.update((_SESSIONS + digest(term), name) for term in found_by)
    hashes = dict(snapshot.hashes)
    for name, state in hashes.pop(b"nf:{bsf}:subscriptions", {}).items():
        supi = json.loads(state)["subscription"]["supi"]
        due.add((_WATCHERS + digest(terms.supi(supi)), name))
    stored = {(key, name) for key, entries in hashes.items() for name in entries}
    details = [
        *(f"{key.decode()} lacks {name.decode()}" for key, name in due - stored),
        *(f"{key.decode()} should not have {name.decode()}" for key, name in stored - due),
        *(f"prefixes of length {n.decode()} are not probed" for n in lengths - snapshot.lengths),
    ]
    return [Finding("index", detail) for detail in sorted(details)]
