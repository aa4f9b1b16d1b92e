"""AFs that provision, change and withdraw applications."""

from typing import Any

from loadtest.faults.workload import Resource, Workload
from loadtest.paths import PFD, transactions_of

_TRANSACTIONS = transactions_of("af")

Pfds = dict[str, Any]
"""By PFD id."""


def by_id(pfds: list[Any]) -> Pfds:
    return {pfd["pfdId"]: pfd for pfd in pfds}


class Applications(Workload):
    noun = "application"

    async def create(self, resource: Resource) -> None:
        await self._provision(resource, "POST", _TRANSACTIONS, {})

    async def change(self, resource: Resource) -> None:
        if self._random.random() < 0.3:
            await self._write(resource, None, "DELETE", resource.location)
        else:
            await self._provision(resource, "PUT", resource.location, resource.possible[0])

    async def observe(self, resource: Resource) -> Any:
        answer = await self._caller.call("GET", f"{PFD}/applications/app-{resource.number}")
        return None if answer.status == 404 else by_id(answer.json["pfds"])

    async def _provision(self, resource: Resource, method: str, target: str, old: Pfds) -> None:
        """Sets one PFD and drops another, so that partial notifications have to add up."""
        name, (changed, dropped) = f"app-{resource.number}", self._random.sample("abcd", 2)
        domain = f"host-{self._random.getrandbits(32)}.example.org"
        pfds = old | by_id([{"pfdId": changed, "domainNames": [domain]}])
        pfds.pop(dropped, None)
        body = {"pfdDatas": {name: {"externalAppId": name, "pfds": pfds}}}
        await self._write(resource, pfds, method, target, body)
