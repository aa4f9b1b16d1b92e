"""AFs that discover, SMFs that fetch PFDs, and Kubernetes, which asks who is ready."""

import asyncio
import itertools
from collections.abc import Sequence
from time import monotonic
from typing import Any
from urllib.parse import urlencode

from loadtest.faults.steady.history import Exchange, Phone
from loadtest.faults.steady.sbi import Replica
from loadtest.faults.steady.stage import SETTLED_SECONDS, Stage, in_batches
from loadtest.paths import BINDINGS, PFD, transactions_of

_QUERIES = (("ipv4Addr",), ("ipv6Prefix",), ("ipv4Addr", "ipv6Prefix"), ("supi",))
_NEWEST = 20
_APPLICATIONS = 5


class Readers:
    """`sought` gets each phone for as long as its discovery is under way."""

    def __init__(self, stage: Stage, sought: list[Phone]) -> None:
        self._stage = stage
        self._random = stage.random
        self._sought = sought
        self._applications: dict[str, Any] = {}

    async def prepare(self) -> None:
        datas = {}
        for _ in range(_APPLICATIONS):
            name = f"steady-{next(self._stage.numbers)}"
            pfd = {"pfdId": "a", "domainNames": [f"{name}.example.org"]}
            datas[name] = {"externalAppId": name, "pfds": {"a": pfd}}
            self._applications[name] = {"applicationId": name, "pfds": [pfd]}
        url = self._stage.replicas[0].url + transactions_of("steady")
        if (answer := await self._stage.sbi.call("POST", url, {"pfdDatas": datas})).status != 201:
            raise RuntimeError(f"the PFDs got {answer.status}: {answer.json}")

    async def discover(self) -> None:
        """Half of the discoveries are for the newest bindings, which a replica may lack."""
        before = monotonic() - SETTLED_SECONDS
        settled = [
            phone
            for phone in self._stage.history.phones
            if phone.location and not phone.released
            if phone.registration.sent + phone.registration.waited < before
        ]
        if not settled:
            return
        phone = self._random.choice(settled[-_NEWEST:] if self._random.random() < 0.5 else settled)
        replica, members = self._random.choice(self._stage.running), self._random.choice(_QUERIES)
        self._sought.append(phone)
        self._stage.history.exchanges.append(await self._discover(replica, phone, members))
        self._sought.remove(phone)

    async def discover_all(self, phones: Sequence[Phone]) -> list[Exchange]:
        """Looks for each phone by each of its addresses and by its SUPI, outside the history."""
        replicas = itertools.cycle(self._stage.replicas)
        queries = itertools.product((q for q in _QUERIES if len(q) == 1), phones)
        return await in_batches(self._discover(next(replicas), p, query) for query, p in queries)

    async def fetch(self) -> None:
        name = self._random.choice(list(self._applications))
        replica = self._random.choice(self._stage.running)
        listed = self._random.random() < 0.5
        path = f"{PFD}/applications{'?application-ids=' if listed else '/'}{name}"
        exchange, _ = await self._stage.sbi.ask("PFD fetch", replica, path, path)
        if listed and isinstance(exchange.answer, list) and len(exchange.answer) == 1:
            exchange.answer = exchange.answer[0]
        exchange.expected = self._applications[name]
        self._stage.history.exchanges.append(exchange)

    async def probe(self) -> None:
        probes = await asyncio.gather(*map(self._stage.sbi.probe, self._stage.running))
        self._stage.history.exchanges.extend(probes)

    async def _discover(self, replica: Replica, phone: Phone, members: Sequence[str]) -> Exchange:
        query = {member: phone.binding[member] for member in members}
        subject = f"of {phone.supi} by {' and '.join(query.values())}"
        path = f"{BINDINGS}?{urlencode(query)}"
        exchange, _ = await self._stage.sbi.ask("discovery", replica, subject, path)
        exchange.expected = phone.binding
        return exchange
