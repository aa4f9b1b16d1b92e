"""The operator's operations on BDT policies: listing, showing and deleting them."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from nf.base.confirmations import OvertakenError, check_seen
from nf.base.errors import NotFoundError
from nf.base.paging import Page, page_of
from nf.base.words import id_in
from nf.bdt.procedures.forecast import Bookings, Change, Forecast
from nf.bdt.procedures.review import overloads
from nf.bdt.procedures.views import PolicyView, views
from nf.bdt.rules.conditions import Conditions
from nf.bdt.rules.policy import Policy
from nf.bdt.store.conditions import ReviewState, retrying
from nf.bdt.store.policies import BdtStore
from nf.ops.audit import Audit


@dataclass(frozen=True, slots=True)
class Deletion:
    """The policies that are deleted, and what the capacity that they free does for the others."""

    policies: list[PolicyView]
    forecast: Forecast | None
    """Only a dry run has one."""


class Policies:
    """Lists, shows and deletes the policies of all NEFs and AFs."""

    def __init__(self, store: BdtStore) -> None:
        self._store = store

    async def all(self, asp: str | None = None) -> list[PolicyView]:
        """The policies of the application service provider `asp`, or of all, earliest first."""
        state = await self._store.conditions.review_state()
        found = [p async for p in self._store.policies() if asp in (None, p.request.asp_id)]
        return await self._views(found, state)

    async def get(self, name: str) -> PolicyView:
        """The policy with this id or Location."""
        state = await self._store.conditions.review_state()
        return (await self._views([await self._find(name)], state))[0]

    async def delete(
        self,
        names: Sequence[str],
        *,
        dry_run: bool,
        audit: Audit,
        seen: str | None = None,
        deleted: Callable[[str], None] = lambda _: None,
    ) -> Deletion:
        """Deletes policies, or none if one is unknown. `deleted` is called with each id.

        With `seen`, this raises OvertakenError unless a dry run would give that fingerprint.
        A policy that someone else deletes meanwhile is left out of the result and the audit record.
        """
        state = await self._store.conditions.review_state()
        found = {policy.id: policy for policy in [await self._find(name) for name in names]}
        policies = list(found.values())
        shown = await self._views(policies, state)
        if dry_run or seen is not None:
            change = Change(list(map(_terms, policies)), lambda _: False, deleted=policies)
            forecast = await (await Bookings.read(self._store, state, change)).forecast(change)
            if seen is None or dry_run:
                return Deletion(shown, forecast)
            check_seen(seen, forecast.seen)
        done = set[str]()
        for policy in policies:
            if await retrying(functools.partial(self._delete, policy, seen is not None, audit)):
                done.add(policy.id)
                deleted(policy.id)
        if not done:
            raise _unknown(names[0])
        return Deletion([policy for policy in shown if policy.id in done], None)

    async def _delete(self, policy: Policy, only_unchanged: bool, audit: Audit) -> bool:
        """Whether this has deleted the policy, which it has not if that was gone already."""
        if not (stored := await self._store.get(policy.id)):
            return False
        if only_unchanged and _terms(stored.policy) != _terms(policy):
            raise OvertakenError
        what = f"deleted policy {policy.id} of {policy.request.asp_id}"
        async with audit.recording("bdt.delete", what):
            await self._store.delete(stored)
        return True

    async def _find(self, name: str) -> Policy:
        if not (stored := await self._store.get(id_in(name))):
            raise _unknown(name)
        return stored.policy

    async def _views(self, policies: Sequence[Policy], state: ReviewState) -> list[PolicyView]:
        overloaded = await overloads(self._store, state.conditions)
        return await views(self._store, policies, overloaded, reviewing=state.unreviewed)


def page_of_policies(policies: Iterable[PolicyView], limit: int, cursor: str) -> Page[PolicyView]:
    """One page, earliest first. A policy keeps its page when its consumer moves the booking."""
    page = page_of(policies, lambda policy: policy.page_key, limit, cursor)
    return Page(sorted(page.items, key=lambda policy: policy.sort_key), page.next)


async def overbooked(store: BdtStore, conditions: Conditions) -> list[Policy]:
    """The policies whose bookings do not fit under these conditions."""
    if not (found := await overloads(store, conditions)).free:
        return []
    return [policy async for policy in store.policies() if found.affects(policy.booking)]


def _terms(policy: Policy) -> object:
    """What an operator who deletes a policy goes by: the request, its areas and its booking."""
    return policy.id, policy.fingerprint, policy.areas, policy.selection


def _unknown(name: str) -> NotFoundError:
    return NotFoundError(f"no BDT policy has the id {name}")
