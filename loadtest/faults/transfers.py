"""NEFs that compete for background data transfers, and whether they got more than there is."""

import itertools
import time
from typing import Any

from loadtest.faults.caller import Caller
from loadtest.faults.workload import Finding, Resource, Workload
from loadtest.paths import POLICIES
from nf.bdt.model.rates import parse_rate
from nf.bdt.model.timeline import DAY
from nf.bdt.settings import DEFAULT_AREA, AreaSettings, BdtSettings
from nf.bdt.store.policies import BdtStore
from nf.sbi.types import format_time
from nf.store.client import Store

_CAPACITY = parse_rate(AreaSettings(DEFAULT_AREA).downlink)
_WINDOW_SECONDS = 8 * 3600
_WINDOWS = 240
_RIVALS = 30
"""So many ask for each window, which has room for a third of them."""


def transfer_request(asp: str, window: int = 0, volume: int = 10**6) -> dict[str, Any]:
    start = (int(time.time()) // DAY + 2) * DAY + window * _WINDOW_SECONDS
    stop = start + _WINDOW_SECONDS
    return {
        "aspId": asp,
        "desTimeInt": {"startTime": format_time(start), "stopTime": format_time(stop)},
        "numOfUes": 100,
        "volPerUe": {"downlinkVolume": volume},
        "suppFeat": "5",
    }


class Transfers(Workload):
    """A policy's state is the id of the transfer policy selected, or 0."""

    noun = "BDT policy"

    def __init__(self, caller: Caller, seed: int) -> None:
        super().__init__(caller, seed)
        self._offers: dict[Resource, list[int]] = {}

    async def create(self, resource: Resource) -> None:
        n, volume = resource.number, _CAPACITY * _WINDOW_SECONDS // 8 // 100 * 3 // _RIVALS
        request = transfer_request(f"asp-{n}", n // _RIVALS % _WINDOWS, volume)
        answer = await self._write(resource, 0, "POST", POLICIES, request)
        if answer.status == 201:
            resource.possible = [_selected(answer.json)]
            offers = answer.json["bdtPolData"]["transfPolicies"]
            self._offers[resource] = [offer["transPolicyId"] for offer in offers]
            await self._select(resource, self._offers[resource])

    async def change(self, resource: Resource) -> None:
        await self._select(resource, [0, *self._offers[resource]])

    async def observe(self, resource: Resource) -> Any:
        if not resource.location:
            return None
        answer = await self._caller.call("GET", resource.location)
        return None if answer.status == 404 else _selected(answer.json)

    async def _select(self, resource: Resource, choices: list[int]) -> None:
        chosen = self._random.choice(choices)
        patch = {"bdtPolData": {"selTransPolicyId": chosen}}
        await self._write(resource, chosen, "PATCH", resource.location, patch)


async def overbooking(store: Store) -> list[Finding]:
    """Adds up the selections of all policies, without a look at the ledger that guards them."""
    edges = []
    async for policy in BdtStore(store, BdtSettings()).policies():
        if offer := policy.selection:
            edges += [(offer.start, offer.downlink), (offer.stop, -offer.downlink)]
    peak = max(itertools.accumulate(change for _, change in sorted(edges)), default=0)
    if peak > _CAPACITY:
        return [Finding("overbooked", f"{peak} bit/s are booked where there are {_CAPACITY}")]
    return []


def _selected(policy: Any) -> int:
    return int(policy["bdtPolData"].get("selTransPolicyId", 0))
