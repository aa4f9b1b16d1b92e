"""The bodies of our requests to a PCF's Npcf_PolicyAuthorization (TS 29.514 clause 4.2).

A creation or a patch comes as a list of bodies. The first asks for all that the AF wants, and the
others are what to try in turn if the PCF refuses that.
"""

from nf.bsf.lookup import Ue
from nf.diameter.message import Avps
from nf.rx.model import Json, Translation
from nf.rx.rules.n5 import events, features, information, media, members, pcf_quirks, pcscf_quirks
from nf.rx.rules.n5.members import present, without
from nf.rx.rules.n5.pcf_quirks import Quirks
from nf.rx.rules.n5.targets import Target
from nf.rx.rules.ue import addresses_in
from nf.sbi.types import format_features

_OF_ORIGIN = (
    "ueIpv4",
    "ueIpv6",
    "ipDomain",
    "supi",
    "gpsi",
    "dnn",
    "sliceInfo",
    "afChargId",
    "servUrn",
)


def information_after(known: Json, request: Avps, ue: Ue, product: bytes) -> Json:
    """The session's service information after an AAR. `product` is its AF's Product-Name."""
    listed = members.components(request)
    if not pcscf_quirks.has_ue_at_near_ends(listed, ue.addresses):
        addresses = {*ue.addresses, *addresses_in(request)}
        listed = [pcscf_quirks.with_flows_righted(each, addresses) for each in listed]
    leaves_out = information.leaves_out_media(known, listed)
    lists_all = leaves_out and pcscf_quirks.lists_all_media(request, product)
    return information.updated(known, request, listed, lists_all_media=lists_all)


def creations(request: Avps, session: Translation, target: Target, callback: str) -> list[Json]:
    """The AppSessionContext that creates an application session."""
    wanted = events.subscription(session.actions, events.required_access_info(request), callback)
    data = {
        **target.ue,
        **without(session.information, "medComponents", "sipForkInd"),
        **members.of_first_request(request),
        **members.of_this_request(request),
        **present(evSubsc=wanted),
        "notifUri": callback,
        "suppFeat": format_features(features.offer(session.af_features)),
    }
    components = pcf_quirks.portable(_components(session), target.quirks)
    choices = pcf_quirks.media_members(components, target.quirks)
    return [{"ascReqData": data | choice} for choice in choices]


def patches(request: Avps, before: Translation, session: Translation, callback: str) -> list[Json]:
    """The AppSessionContextUpdateDataPatch that takes the PCF from `before` to `session`."""
    quirks, access_info = pcf_quirks.of_session(before), events.required_access_info(request)
    wanted = events.subscription(session.actions, access_info, callback)
    data = without(session.information, "medComponents") | members.of_this_request(request)
    # An older release did not record whether it had told the PCF of a forking.
    unsure = before.patch_unanswered or before.answer is None
    if unsure or "sipForkInd" in before.information:
        data.setdefault("sipForkInd", "SINGLE_DIALOGUE")
    # To repeat the events without need would end a request for a location that is still open.
    if before.patch_unanswered or access_info or session.actions != before.actions:
        data["evSubsc"] = wanted or None
    patch = pcf_quirks.portable(media.as_patch(_components(session), before.removals), quirks)
    held = _held(before, quirks) if quirks.patches_only_rates else {}
    choices = [data | choice for choice in pcf_quirks.media_members(patch, quirks)]
    return [
        {"ascReqData": each, **pcf_quirks.unwrapped(each, present(evSubsc=wanted), held, quirks)}
        for each in choices
    ]


def needs_new_session(before: Translation, session: Translation) -> bool:
    """Whether the PCF cannot be taken from `before` to `session` by a patch."""
    quirks = pcf_quirks.of_session(before)
    is_changed = session.information != before.information
    if not (quirks.patches_only_rates or (quirks.patches_add_no_voice and is_changed)):
        return False
    components = pcf_quirks.portable(_components(session), quirks)
    return pcf_quirks.needs_new_session(before, _held(before, quirks), components, quirks)


def origin(context: Json) -> Json:
    """What a session keeps of the body that has created it. See `Translation.origin`."""
    data = context["ascReqData"]
    return {name: data[name] for name in _OF_ORIGIN if name in data}


def restoration(target: Target) -> Json:
    """The PcscfRestorationRequestData that has a UE register with another P-CSCF."""
    return without(target.ue, "gpsi")


def components_in(body: Json) -> Json:
    """The media components in a creation or a patch."""
    components: Json = body["ascReqData"].get("medComponents", {})
    return components


def _components(session: Translation) -> Json:
    """The session's media components as N5 has them.

    Only an established call can be on hold. Before that, a silent direction is one that waits for
    its bearer, or one of several early dialogues.
    """
    is_established = session.uri and "sipForkInd" not in session.information
    components = session.information.get("medComponents", {})
    return {
        number: pcscf_quirks.in_pairs(pcscf_quirks.with_hold(each) if is_established else each)
        for number, each in components.items()
    }


def _held(session: Translation, quirks: Quirks) -> Json:
    """The components that the PCF has accepted, as a patch would describe them."""
    accepted = {n: each for n, each in _components(session).items() if n in session.removals}
    return pcf_quirks.portable(media.as_patch(accepted, {}), quirks)
