"""The operator's operations on BDT policies: listing, showing and deleting them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from nf.base.errors import NotFoundError
from nf.base.words import id_in
from nf.bdt.model.booking import Offer
from nf.bdt.model.data_types import BdtPolicy, BdtPolicyData, BdtReqData
from nf.bdt.procedures.review import overloads
from nf.bdt.rules.assessment import Overloads
from nf.bdt.rules.conditions import Conditions, Degradation
from nf.bdt.rules.policy import Policy
from nf.bdt.store.policies import BdtStore
from nf.ops.audit import Audit
from nf.sbi.types import Model

State = Literal["offered", "booked", "warned", "declined"]


@dataclass(frozen=True, slots=True)
class PolicyView:
    """A policy as the commands and the console show it."""

    id: str
    state: State
    areas: list[str]
    resource: BdtPolicy
    """The policy as a NEF reads it."""
    offers: list[Offer]
    selection: Offer | None
    warnings_to: str
    """The URI for its warnings; empty unless it wants them."""
    scs_as_id: str
    """The AF that has made it; empty for a NEF's policy."""
    overbooked: bool
    """Whether its booking no longer fits the capacity."""

    @property
    def sort_key(self) -> str:
        """The key by which lists are sorted and paged, with the earliest transfer first."""
        return f"{(self.selection or self.offers[0]).start:012}-{self.id}"

    def document(self) -> "PolicyDocument":
        data, request = self.resource.bdt_pol_data, self.resource.bdt_req_data
        return PolicyDocument(
            self.id, self.state, self.areas, data, request, self.overbooked, self.scs_as_id
        )


class PolicyDocument(Model):
    """A BDT policy. Only one that an AF has made has an `scsAsId`."""

    id: str
    state: State
    areas: list[str]
    bdt_pol_data: BdtPolicyData
    bdt_req_data: BdtReqData
    overbooked: bool
    scs_as_id: str = ""


class Policies:
    """Lists, shows and deletes the policies of all NEFs and AFs."""

    def __init__(self, store: BdtStore) -> None:
        self._store = store

    async def all(self, asp: str | None = None) -> list[PolicyView]:
        """The policies of the application service provider `asp`, or of all, earliest first."""
        found = [p async for p in self._store.policies() if asp in (None, p.request.asp_id)]
        return _views(found, await self._overloads())

    async def get(self, name: str) -> PolicyView:
        """The policy with this id or Location."""
        return _view(await self._find(name), await self._overloads())

    async def delete(
        self,
        names: Sequence[str],
        *,
        dry_run: bool,
        audit: Audit,
        deleted: Callable[[str], None] = lambda _: None,
    ) -> list[PolicyView]:
        """Deletes policies, or none if one is unknown. `deleted` is called with each id."""
        found = {policy.id: policy for policy in [await self._find(name) for name in names]}
        shown = _views(found.values(), await self._overloads())
        for policy_id in () if dry_run else found:
            asp = found[policy_id].request.asp_id
            async with audit.recording("bdt.delete", f"deleted policy {policy_id} of {asp}"):
                await self._store.modify(policy_id, self._store.delete)
            deleted(policy_id)
        return shown

    async def _find(self, name: str) -> Policy:
        if not (stored := await self._store.get(id_in(name))):
            raise NotFoundError(f"no BDT policy has the id {name}")
        return stored.policy

    async def _overloads(self) -> Overloads:
        return await overloads(self._store, await self._store.conditions.current())


async def overbooked(
    store: BdtStore, conditions: Conditions, touched_by: Degradation | None = None
) -> list[PolicyView]:
    """The policies whose bookings do not fit under these conditions.

    With `touched_by`, only bookings that overlap that degradation's areas and window count.
    """
    if not (found := await overloads(store, conditions)).free:
        return []
    affected = [policy async for policy in store.policies() if found.affects(policy.booking)]
    if touched_by:
        areas, window = touched_by.areas_in(conditions.plan), touched_by.window
        affected = [p for p in affected if p.booking and p.booking.touches(areas, window)]
    return _views(affected, found)


def _views(policies: Iterable[Policy], overloaded: Overloads) -> list[PolicyView]:
    """The views of these policies, earliest first."""
    shown = (_view(policy, overloaded) for policy in policies)
    return sorted(shown, key=lambda policy: policy.sort_key)


def _view(policy: Policy, overloaded: Overloads) -> PolicyView:
    return PolicyView(
        policy.id,
        _state(policy),
        policy.areas,
        policy.resource(),
        policy.offers,
        policy.selection,
        policy.notif_uri if policy.wants_warnings else "",
        policy.owner,
        overloaded.affects(policy.booking),
    )


def _state(policy: Policy) -> State:
    if policy.booking:
        return "warned" if policy.warning else "booked"
    return "offered" if policy.selected is None else "declined"
