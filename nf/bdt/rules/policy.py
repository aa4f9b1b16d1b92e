"""An Individual BDT policy as it is stored, and the rules by which a consumer changes it."""

import math
import time
import uuid
from collections.abc import Sequence

import msgspec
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
from nf.bdt.model.northbound import AfTerms
from nf.bdt.model.places import NetworkAreaInfo, place_keys
from nf.bdt.model.timeline import Window
from nf.bdt.rules.plan import digest
from nf.bdt.rules.planner import Demand, Proposal
from nf.sbi.problem import incorrect
from nf.sbi.types import format_features, parse_features

NO_POLICY = 0
"""The `selTransPolicyId` that selects nothing (TS 29.554 clause 4.2.3.2)."""

AF_PREFIX = "af-"
"""The start of the id of each policy that an AF has made."""

_SUPPORTED = Feature.BDT_NOTIFICATION_5G | Feature.ES3XX | Feature.PATCH_CORRECTION
_NEEDS_FEATURE = "needs the feature BdtNotification_5G, which was not negotiated"


class BdtWarning(Struct, frozen=True):
    """The window and places of the degradation that caused a warning; unset if none did."""

    time_window: TimeWindow | UnsetType = UNSET
    nw_area_info: NetworkAreaInfo | UnsetType = UNSET


class Policy(Struct, frozen=True, omit_defaults=True):
    """A consumer's request, the transfer policies offered for it, and the one selected."""

    id: str
    request: BdtReqData
    fingerprint: str
    features: int
    areas: list[str]
    offers: list[Offer]
    selected: int | None = None
    warning: BdtWarning | None = None
    """A warning that the consumer has yet to answer. The offers not selected are its candidates."""
    af: AfTerms | None = None

    @property
    def owner(self) -> str:
        """The `scsAsId` of its AF; empty if a NEF has made it."""
        return self.af.scs_as_id if self.af else ""

    @property
    def reference_id(self) -> str:
        return (self.af and self.af.reference_id) or self.id

    @property
    def next_offer_id(self) -> int:
        """An unused id, so that a late answer to an older offer cannot select a new one."""
        return max(offer.id for offer in self.offers) + 1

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
        data = BdtPolicyData(
            self.reference_id, offers, format_features(self.features), self.selected
        )
        return BdtPolicy(data, self.request)

    def candidates(self, now: int) -> list[Offer]:
        return [offer for offer in self.alternatives if offer.stop > now]

    def notification(self, now: int) -> Notification | None:
        if not ((warning := self.warning) and (candidates := self.candidates(now))):
            return None
        offers = [offer.transfer_policy() for offer in candidates]
        return Notification(self.id, offers, warning.time_window, warning.nw_area_info)


def new_id(af: AfTerms | None) -> str:
    return f"{AF_PREFIX if af else ''}{uuid.uuid4()}"


def next_second() -> int:
    """The earliest moment that can still be planned."""
    return math.ceil(time.time())


def negotiate_features(request: BdtReqData) -> int:
    return parse_features(request.supp_feat) & _SUPPORTED.value


def demand_of(request: BdtReqData, areas: Sequence[str], window: Window) -> Demand:
    ues = request.num_of_ues
    return Demand(window, areas, ues, *(8 * ues * volume for volume in volumes(request)))


def fingerprint(request: BdtReqData, af: AfTerms | None = None) -> str:
    """A digest that equivalent requests share, whatever their spelling, order or defaults.

    A repeated request finds its policy by this. The requests of different AFs are never equivalent.
    """
    return digest(
        [
            request.asp_id,
            request.des_time_int.instants(),
            request.num_of_ues,
            volumes(request),
            request.vol_per_ue.duration or 0,
            sorted(place_keys(request.nw_area_info)),
            request.dnn.lower(),
            "" if request.snssai is UNSET else request.snssai.canonical(),
            request.inter_group_id.lower(),
            request.traffic_des,
            request.notif_uri,
            bool(request.warn_notif_req),
            negotiate_features(request),
            # These add nothing when absent, since stored fingerprints were made without them.
            *(["energy"] if request.energy_ind else []),
            *([msgspec.to_builtins(replace(af, reference_id=""), order="sorted")] if af else []),
        ]
    )


def numbered_offers(proposals: Sequence[Proposal], first: int) -> list[Offer]:
    return [
        Offer(n, *p.booking.window, p.booking.downlink, p.booking.uplink, p.rating_group)
        for n, p in enumerate(proposals, first)
    ]


def apply_patch(policy: Policy, patch: PatchBdtPolicy) -> Policy:
    """The policy that a PATCH asks for, or a 400 Problem. The capacity is not checked here."""
    flat = patch.sel_trans_policy_id
    if patch.bdt_pol_data is not UNSET:
        nested = patch.bdt_pol_data.sel_trans_policy_id
        if flat not in (UNSET, nested):
            raise incorrect("/selTransPolicyId", "contradicts /bdtPolData/selTransPolicyId")
        policy = select(policy, nested, "/bdtPolData/selTransPolicyId")
    elif flat is not UNSET:
        policy = select(policy, flat, "/selTransPolicyId")
    if (changes := patch.bdt_req_data) is UNSET:
        return policy
    request = replace(policy.request, notif_uri=changes.notif_uri or policy.request.notif_uri)
    if changes.energy_ind is not UNSET:
        request = replace(request, energy_ind=changes.energy_ind)
    patched = replace(policy, request=request)
    if changes.warn_notif_req is not UNSET:
        patched = set_warnings(patched, changes.warn_notif_req)
    if patched.request == policy.request:
        return patched
    return replace(patched, fingerprint=fingerprint(patched.request, policy.af))


def set_warnings(policy: Policy, wanted: bool) -> Policy:
    if wanted and not policy.notif_uri:
        negotiated = policy.features & Feature.BDT_NOTIFICATION_5G
        reason = "needs a notifUri, and the policy has none" if negotiated else _NEEDS_FEATURE
        raise incorrect("/bdtReqData/warnNotifReq", reason, mandatory=False)
    request = replace(policy.request, warn_notif_req=wanted)
    return replace(policy, request=request, warning=policy.warning if wanted else None)


def select(policy: Policy, chosen: int, pointer: str) -> Policy:
    ids = [offer.id for offer in policy.offers]
    if chosen == NO_POLICY and not policy.features & Feature.BDT_NOTIFICATION_5G:
        raise incorrect(pointer, f"0 {_NEEDS_FEATURE}")
    if chosen not in (NO_POLICY, *ids):
        raise incorrect(pointer, f"is not one of the transfer policies {ids}")
    return policy if chosen == policy.selected else replace(policy, selected=chosen, warning=None)


def volumes(request: BdtReqData) -> tuple[int, int, int]:
    """The downlink, uplink and total bytes for one UE; 0 for each that is not given."""
    usage = request.vol_per_ue
    return usage.downlink_volume or 0, usage.uplink_volume or 0, usage.total_volume or 0
