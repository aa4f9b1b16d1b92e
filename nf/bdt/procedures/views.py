"""Policies as the operator sees them: whether each still fits, and whether its consumer knows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from nf.bdt.model.booking import Offer
from nf.bdt.model.data_types import BdtPolicy, BdtPolicyData, BdtReqData
from nf.bdt.rules.assessment import Overloads
from nf.bdt.rules.policy import Policy
from nf.bdt.store.policies import BdtStore
from nf.notifier.outbox import DeliveryState
from nf.sbi.types import Model

State = Literal["offered", "booked", "warned", "declined"]
WarningState = Literal["delivered", "sending", "failing", "reviewing", "no-candidate", "off"]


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
    warning: WarningState | None
    """How far its warning has come, or why it has none. This is None if none is called for."""
    delivery_error: str
    """Why the last attempt to deliver its warning has failed, while that warning is waiting."""

    @property
    def sort_key(self) -> str:
        """The key by which lists are sorted, with the earliest transfer first."""
        return f"{(self.selection or self.offers[0]).start:012}-{self.id}"

    @property
    def page_key(self) -> str:
        """The key by which lists are cut into pages. Unlike `sort_key`, no selection changes it."""
        return f"{self.resource.bdt_req_data.des_time_int.outer().start:012}-{self.id}"

    def document(self) -> "PolicyDocument":
        return PolicyDocument(
            self.id,
            self.state,
            self.areas,
            self.resource.bdt_pol_data,
            self.resource.bdt_req_data,
            self.overbooked,
            self.scs_as_id,
            self.warning,
            self.delivery_error,
        )


class PolicyDocument(Model):
    """A BDT policy. Only one that an AF has made has an `scsAsId`.

    Its `state` is `offered` until a selection makes it `booked`, or `declined` if that was 0. It is
    `warned` while a warning is unanswered.

    If it is `overbooked`, its `warning` is `delivered`, `sending`, or `failing` with a
    `deliveryError`. Or it has none, because `nf` is still `reviewing`, there is `no-candidate`, or
    its warnings are `off`.
    """

    id: str
    state: State
    areas: list[str]
    bdt_pol_data: BdtPolicyData
    bdt_req_data: BdtReqData
    overbooked: bool
    scs_as_id: str = ""
    warning: WarningState | None = None
    delivery_error: str = ""


async def views(
    store: BdtStore, policies: Sequence[Policy], overloaded: Overloads, *, reviewing: bool
) -> list[PolicyView]:
    """The views of these policies, earliest first.

    `reviewing` says whether a review was due before the policies were read.
    """
    deliveries = await store.delivery_states([policy.id for policy in policies if policy.warning])
    shown = (
        _view(policy, overloaded.affects(policy.booking), deliveries.get(policy.id), reviewing)
        for policy in policies
    )
    return sorted(shown, key=lambda policy: policy.sort_key)


def _view(
    policy: Policy, overbooked: bool, delivery: DeliveryState | None, reviewing: bool
) -> PolicyView:
    warning = _warning_state(policy, delivery, reviewing) if overbooked or delivery else None
    return PolicyView(
        policy.id,
        _state(policy),
        policy.areas,
        policy.resource(),
        policy.offers,
        policy.selection,
        policy.notif_uri if policy.wants_warnings else "",
        policy.owner,
        overbooked,
        warning,
        delivery.health.error if delivery and warning == "failing" else "",
    )


def _state(policy: Policy) -> State:
    if policy.booking:
        return "warned" if policy.warning else "booked"
    return "offered" if policy.selected is None else "declined"


def _warning_state(policy: Policy, delivery: DeliveryState | None, reviewing: bool) -> WarningState:
    if not policy.wants_warnings:
        return "off"
    if not delivery:
        return "reviewing" if reviewing else "no-candidate"
    if not delivery.waiting_since:
        return "delivered"
    return "failing" if delivery.health.failures else "sending"
