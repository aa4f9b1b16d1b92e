"""The policies as the operator sees them."""

from dataclasses import dataclass
from typing import Literal

from nf.base.errors import NotFoundError
from nf.bdt.model.booking import Offer
from nf.bdt.model.data_types import BdtPolicy
from nf.bdt.rules.policy import Policy
from nf.bdt.store.policies import BdtStore

State = Literal["offered", "booked", "warned", "declined"]


@dataclass(frozen=True, slots=True)
class PolicyView:
    id: str
    state: State
    areas: list[str]
    resource: BdtPolicy
    """As its consumer reads it."""
    offers: list[Offer]
    selection: Offer | None
    warnings_to: str
    """Empty unless it wants warnings."""


class Policies:
    def __init__(self, store: BdtStore) -> None:
        self._store = store

    async def all(self, asp: str | None = None) -> list[PolicyView]:
        """Earliest first."""
        found = [_view(p) async for p in self._store.policies() if asp in (None, p.request.asp_id)]
        return sorted(found, key=lambda p: ((p.selection or p.offers[0]).start, p.id))

    async def get(self, policy_id: str) -> PolicyView:
        if not (stored := await self._store.get(policy_id)):
            raise NotFoundError(f"no BDT policy has the id {policy_id}")
        return _view(stored.policy)


def _view(policy: Policy) -> PolicyView:
    uri = policy.notif_uri if policy.wants_warnings else ""
    return PolicyView(
        policy.id,
        _state(policy),
        policy.areas,
        policy.resource(),
        policy.offers,
        policy.selection,
        uri,
    )


def _state(policy: Policy) -> State:
    if policy.booking:
        return "warned" if policy.warning else "booked"
    return "offered" if policy.selected is None else "declined"
