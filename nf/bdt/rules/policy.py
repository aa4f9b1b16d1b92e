"""An Individual BDT policy as it is stored, and the rules that need no store."""

import math
import time
from collections.abc import Sequence

from msgspec import UNSET, Struct, UnsetType
from msgspec.structs import replace

from nf.bdt.model.booking import Booking, Offer
from nf.bdt.model.data_types import (
    BdtPolicy,
    BdtPolicyData,
    BdtReqData,
    Feature,
    Notification,
    PatchBdtPolicy,
    TimeWindow,
)
from nf.bdt.model.places import NetworkAreaInfo, place_keys
from nf.bdt.model.steps import DAY, Window
from nf.bdt.rules.plan import digest
from nf.bdt.rules.planner import Demand, Proposal
from nf.sbi.features import format_features, parse_features
from nf.sbi.problem import incorrect, missing

NO_POLICY = 0
"""The `selTransPolicyId` that selects nothing (clause 4.2.3.2)."""

_SUPPORTED = Feature.BDT_NOTIFICATION_5G | Feature.ES3XX | Feature.PATCH_CORRECTION
_NEEDS_FEATURE = "needs the feature BdtNotification_5G, which was not negotiated"


class BdtWarning(Struct, frozen=True):
    """Where and when performance drops. Neither is known if it is the plan that has changed."""

    time_window: TimeWindow | UnsetType = UNSET
    nw_area_info: NetworkAreaInfo | UnsetType = UNSET


class Policy(Struct, frozen=True, omit_defaults=True):
    id: str
    """Both the `bdtPolicyId` and the `bdtRefId`."""
    request: BdtReqData
    fingerprint: str
    features: int
    areas: list[str]
    offers: list[Offer]
    selected: int | None = None
    warning: BdtWarning | None = None
    """While the consumer has yet to answer one. The offers not selected are its candidates."""

    @property
    def selection(self) -> Offer | None:
        return next((offer for offer in self.offers if offer.id == self.selected), None)

    @property
    def alternatives(self) -> list[Offer]:
        return [offer for offer in self.offers if offer.id != self.selected]

    @property
    def booking(self) -> Booking | None:
        return offer.booking(self.areas) if (offer := self.selection) else None

    @property
    def notif_uri(self) -> str:
        return self.request.notif_uri if self.features & Feature.BDT_NOTIFICATION_5G else ""

    @property
    def wants_warnings(self) -> bool:
        return bool(self.notif_uri and self.request.warn_notif_req)

    def resource(self) -> BdtPolicy:
        offers = [offer.transfer_policy() for offer in self.offers]
        data = BdtPolicyData(self.id, offers, format_features(self.features), self.selected)
        return BdtPolicy(data, self.request)

    def notification(self, now: int) -> Notification | None:
        candidates = [offer.transfer_policy() for offer in self.alternatives if offer.stop > now]
        if not (self.warning and candidates):
            return None
        warning = self.warning
        return Notification(self.id, candidates, warning.time_window, warning.nw_area_info)


def next_second() -> int:
    """The earliest moment that can still be planned."""
    return math.ceil(time.time())


def negotiate_features(request: BdtReqData) -> int:
    return parse_features(request.supp_feat) & _SUPPORTED.value


def check_request(request: BdtReqData, now: int, horizon_days: int) -> Window:
    """What is still to come of the desired window, or a 400 Problem."""
    desired = request.des_time_int.inner("/desTimeInt")
    if not (window := desired.after(now)):
        reason = "is wholly in the past" if desired.stop <= now else "holds no whole second"
        raise incorrect("/desTimeInt", reason)
    if window.stop > now + horizon_days * DAY:
        raise incorrect("/desTimeInt", f"stopTime is beyond the horizon of {horizon_days} days")
    if not any(_volumes(request)):
        raise incorrect("/volPerUe", "needs a downlinkVolume, uplinkVolume or totalVolume above 0")
    notifies = negotiate_features(request) & Feature.BDT_NOTIFICATION_5G
    if notifies and request.warn_notif_req and not request.notif_uri:
        raise missing("/notifUri", "is required with warnNotifReq")
    return window


def demand_of(request: BdtReqData, areas: Sequence[str], window: Window) -> Demand:
    ues = request.num_of_ues
    return Demand(window, areas, ues, *(8 * ues * volume for volume in _volumes(request)))


def fingerprint(request: BdtReqData) -> str:
    """The same for requests that differ only in spelling, order or defaults."""
    return digest(
        [
            request.asp_id,
            request.des_time_int.instants(),
            request.num_of_ues,
            _volumes(request),
            request.vol_per_ue.duration or 0,
            sorted(place_keys(request.nw_area_info)),
            request.dnn.lower(),
            "" if request.snssai is UNSET else request.snssai.canonical(),
            request.inter_group_id.lower(),
            request.traffic_des,
            request.notif_uri,
            bool(request.warn_notif_req),
            negotiate_features(request),
        ]
    )


def number(proposals: Sequence[Proposal], first: int) -> list[Offer]:
    return [
        Offer(n, *p.booking.window, p.booking.downlink, p.booking.uplink, p.rating_group)
        for n, p in enumerate(proposals, first)
    ]


def apply_patch(policy: Policy, patch: PatchBdtPolicy) -> Policy:
    """The policy that the consumer asks for, if there is the capacity; or a 400 Problem."""
    flat = patch.sel_trans_policy_id
    if patch.bdt_pol_data is not UNSET:
        nested = patch.bdt_pol_data.sel_trans_policy_id
        if flat not in (UNSET, nested):
            raise incorrect("/selTransPolicyId", "contradicts /bdtPolData/selTransPolicyId")
        policy = _select(policy, nested, "/bdtPolData/selTransPolicyId")
    elif flat is not UNSET:
        policy = _select(policy, flat, "/selTransPolicyId")
    if patch.bdt_req_data is not UNSET and patch.bdt_req_data.warn_notif_req is not UNSET:
        policy = set_warnings(policy, patch.bdt_req_data.warn_notif_req)
    return policy


def set_warnings(policy: Policy, wanted: bool) -> Policy:
    if wanted and not policy.notif_uri:
        negotiated = policy.features & Feature.BDT_NOTIFICATION_5G
        reason = "the policy was created without a notifUri" if negotiated else _NEEDS_FEATURE
        raise incorrect("/bdtReqData/warnNotifReq", reason, mandatory=False)
    request = replace(policy.request, warn_notif_req=wanted)
    return replace(policy, request=request, warning=policy.warning if wanted else None)


def _select(policy: Policy, chosen: int, pointer: str) -> Policy:
    ids = [offer.id for offer in policy.offers]
    if chosen == NO_POLICY and not policy.features & Feature.BDT_NOTIFICATION_5G:
        raise incorrect(pointer, f"0 {_NEEDS_FEATURE}")
    if chosen not in (NO_POLICY, *ids):
        raise incorrect(pointer, f"is not one of the transfer policies {ids}")
    return policy if chosen == policy.selected else replace(policy, selected=chosen, warning=None)


def _volumes(request: BdtReqData) -> tuple[int, int, int]:
    usage = request.vol_per_ue
    return usage.downlink_volume or 0, usage.uplink_volume or 0, usage.total_volume or 0
