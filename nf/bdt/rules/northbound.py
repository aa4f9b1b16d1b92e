"""The translation that a NEF does between an AF (TS 29.122 clause 4.4.3) and the PCF."""

import re
import uuid

from msgspec import UNSET
from msgspec.structs import replace

from nf.bdt.model.booking import Offer
from nf.bdt.model.data_types import (
    BdtPolicyDataPatch,
    BdtReqData,
    BdtReqDataPatch,
    Feature,
    PatchBdtPolicy,
    TimeWindow,
)
from nf.bdt.model.northbound import (
    AfFeature,
    AfTerms,
    AfTransferPolicy,
    Bdt,
    BdtPatch,
    BdtResource,
    ExNotification,
    LocationArea5G,
)
from nf.bdt.model.places import place_keys
from nf.bdt.rules.admission import Admission
from nf.bdt.rules.policy import Policy, fingerprint, select, volumes
from nf.sbi.problem import Problem, incorrect
from nf.sbi.types import format_features, parse_features

# The feature Bdt is for places of before 5G, which have no format that a plan could list.
_SUPPORTED = ~AfFeature.BDT

_AF_NAMES = {
    "/bdtPolData/selTransPolicyId": "/selectedPolicy",
    "/bdtReqData/warnNotifReq": "/warnNotifEnabled",
    "desTimeInt": "desiredTimeWindow",
    "volPerUe": "volumePerUE",
    "notifUri": "notificationDestination",
    "warnNotifReq": "warnNotifEnabled",
}
_PCF_NAME = re.compile("|".join(_AF_NAMES))


def request_of(given: Bdt, scs_as_id: str) -> tuple[BdtReqData, AfTerms]:
    features = parse_features(given.supported_features) & _SUPPORTED.value
    notifies = features & AfFeature.BDT_NOTIFICATION_5G
    area = given.location_area_5g
    request = BdtReqData(
        given.asp_id or scs_as_id,
        given.desired_time_window,
        given.number_of_ues,
        given.volume_per_ue,
        UNSET if area is UNSET else area.nw_area_info,
        traffic_des=given.traffic_des,
        notif_uri=given.notification_destination,
        warn_notif_req=given.warn_notif_enabled,
        supp_feat=format_features(Feature.BDT_NOTIFICATION_5G if notifies else 0),
        energy_ind=given.energy_ind,
    )
    terms = AfTerms(
        scs_as_id,
        features,
        external_group_id=given.external_group_id,
        location_area=given.location_area,
        location_area_5g=UNSET if area is UNSET else replace(area, nw_area_info=UNSET),
    )
    return request, terms


def restated(policy: Policy, given: Bdt, admission: Admission) -> Policy:
    """The policy with its request replaced by that of a PUT. Its offers and features stay."""
    before = _terms_of(policy)
    if given.external_group_id != before.external_group_id:
        raise incorrect("/externalGroupId", "must stay as it was created", mandatory=False)
    given = replace(given, supported_features=format_features(before.features))
    request, terms = request_of(given, before.scs_as_id)
    request, terms = admission.completed(request), replace(terms, reference_id=before.reference_id)
    # An impossible window is refused here, with its member's name, before it is fingerprinted.
    request.des_time_int.instants("/desTimeInt")
    policy = replace(policy, request=request, fingerprint=fingerprint(request, terms), af=terms)
    return policy if policy.wants_warnings else replace(policy, warning=None)


def same_transfer(one: Policy, other: Policy) -> bool:
    """Whether the same volume is wanted within the same window and in the same places."""

    def transfer(request: BdtReqData) -> object:
        places = place_keys(request.nw_area_info)
        return request.des_time_int.instants(), request.num_of_ues, volumes(request), places

    return transfer(one.request) == transfer(other.request)


def reselected(policy: Policy, given: Bdt) -> Policy:
    """The policy with the offer that a PUT selects. Two kinds of selection are ignored.

    One is an offer of an earlier negotiation, which a retried PUT still names. The other is 0,
    which some clients write for a member that they leave out.
    """
    chosen = given.selected_policy
    if not chosen or (_terms_of(policy).reference_id and 0 < chosen < policy.offers[0].id):
        return policy
    return select(policy, chosen, "/selectedPolicy")


def with_new_reference(policy: Policy) -> Policy:
    """The policy with the reference id of a new negotiation (TS 29.122 clause 4.4.3, note 1)."""
    return replace(policy, af=replace(_terms_of(policy), reference_id=str(uuid.uuid4())))


def patch_of(given: BdtPatch) -> PatchBdtPolicy:
    changes = BdtReqDataPatch(
        given.warn_notif_enabled, given.notification_destination, given.energy_ind
    )
    return PatchBdtPolicy(BdtPolicyDataPatch(given.selected_policy), changes)


def resource_of(policy: Policy, link: str) -> BdtResource:
    request, terms = policy.request, _terms_of(policy)
    area = terms.location_area_5g
    return BdtResource(
        request.vol_per_ue,
        request.num_of_ues,
        request.des_time_int,
        format_features(terms.features),
        request.asp_id if terms.features & AfFeature.ASP_ID_5G else "",
        terms.location_area,
        UNSET if area is UNSET else replace(area, nw_area_info=request.nw_area_info),
        UNSET if policy.selected is None else policy.selected,
        terms.external_group_id,
        request.notif_uri,
        request.warn_notif_req,
        request.traffic_des,
        request.energy_ind,
        link=link,
        reference_id=policy.reference_id,
        transfer_policies=list(map(_transfer_policy, policy.offers)),
    )


def warning_of(policy: Policy, now: int) -> ExNotification | None:
    if not (policy.warning and (candidates := policy.candidates(now))):
        return None
    places = policy.warning.nw_area_info
    return ExNotification(
        policy.reference_id,
        list(map(_transfer_policy, candidates)),
        policy.warning.time_window,
        UNSET if places is UNSET else LocationArea5G(nw_area_info=places),
    )


def in_af_words(problem: Problem) -> Problem:
    """The same refusal, with the member names of the PCF's API replaced by those of the AF's."""
    detail, param = (
        _PCF_NAME.sub(lambda name: _AF_NAMES[name[0]], text)
        for text in (problem.detail, problem.param)
    )
    return Problem(problem.status, problem.cause, detail, param=param, headers=problem.headers)


def _terms_of(policy: Policy) -> AfTerms:
    assert policy.af, "a NEF's policy is never shown to an AF"
    return policy.af


def _transfer_policy(offer: Offer) -> AfTransferPolicy:
    window = TimeWindow.of(offer.window)
    return AfTransferPolicy(offer.id, window, offer.rating_group, offer.downlink, offer.uplink)
