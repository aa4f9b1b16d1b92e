"""The events (TS 29.521 clause 4.2.8) that report a change in a UE's bindings.

A subscription's stored state is here too, and the corrections for a subscriber that was told of
events which the store has since lost.
"""

from collections.abc import Container, Iterable, Mapping
from typing import Any

import msgspec

from nf.bsf.model import AnyBinding, BsfSubscription, PcfBinding, PcfForUeBinding
from nf.bsf.rules.kinds import present
from nf.bsf.rules.sessions import is_extended, slice_of

EVENTS = frozenset(
    f"{subject}_BINDING_{change}"
    for subject in ("PCF_PDU_SESSION", "PCF_UE", "SNSSAI_DNN")
    for change in ("REGISTRATION", "DEREGISTRATION")
)

_ADDRESSES = ("ipv4Addr", "ipDomain", "ipv6Prefixes", "macAddrs", "pcfFqdn", "pcfIpEndPoints")

Json = dict[str, Any]

_SUBJECTS = {
    "pcfForUeInfo": "PCF_UE",
    "pcfForPduSessInfos": "PCF_PDU_SESSION",
    "matchSnssaiDnns": "SNSSAI_DNN",
}


class Seen(msgspec.Struct, omit_defaults=True):
    """What an event says of one binding."""

    info: Json
    pair: str = ""
    """The canonical S-NSSAI and DNN of a PDU session; empty for a PCF for the UE."""
    extended: bool = False
    """The binding has ExtendedSamePcf, so its addresses may come after its registration."""


View = dict[str, Seen]
"""What events say of a UE's bindings, by binding id, oldest first."""


def view(
    subscription: BsfSubscription,
    sessions: Mapping[str, PcfBinding],
    ue_bindings: Mapping[str, PcfForUeBinding],
    told: Container[str] = (),
) -> View:
    """The bindings that concern a subscription, as its events describe them.

    A subscription that names no pair of S-NSSAI and DNN concerns the sessions of every pair. A
    session that lacks an S-NSSAI or a DNN is always left out. So is a binding whose GPSI differs
    from the subscription's, unless the subscriber has been `told` of it and would hear that it
    has ended.
    """

    def has_other_gpsi(name: str, binding: PcfBinding | PcfForUeBinding) -> bool:
        differs = bool(subscription.gpsi) and binding.gpsi not in ("", subscription.gpsi)
        return differs and name not in told

    pairs = (subscription.snssai_dnn_pairs, *subscription.add_snssai_dnn_pairs)
    wanted = {f"{slice_of(pair.snssai)} {pair.dnn.lower()}" for pair in pairs if pair}
    seen = {
        name: Seen(_ue_info(binding))
        for name, binding in ue_bindings.items()
        if not has_other_gpsi(name, binding)
    }
    for name, session in sessions.items():
        if has_other_gpsi(name, session):
            continue
        pair = f"{slice_of(session.snssai)} {session.dnn.lower()}"
        if session.dnn and session.snssai and (pair in wanted or not wanted):
            seen[name] = Seen(_session_info(session), pair, is_extended(session))
    return seen


def without(seen: View, binding_id: str) -> View:
    return {name: each for name, each in seen.items() if name != binding_id}


def notification(subscription: BsfSubscription, before: View, after: View) -> Json | None:
    """The BsfNotification for this change, if any."""
    return asked_for(subscription, events_between(before, after))


def events_between(before: View, after: View) -> Iterable[Json]:
    """The events that lead from one view to the other, deregistrations first."""
    yield from _events("DEREGISTRATION", before, after)
    yield from _events("REGISTRATION", after, before)


def asked_for(subscription: BsfSubscription, events: Iterable[Json]) -> Json | None:
    """The BsfNotification with those of the events that the subscription names, if any."""
    wanted = [event for event in events if event["event"] in subscription.events]
    return {"notifCorreId": subscription.notif_corre_id, "eventNotifs": wanted} if wanted else None


def _events(change: str, having: View, lacking: View) -> Iterable[Json]:
    """The events of one kind of change, for the bindings in `having` and not in `lacking`.

    A binding in both is reported as registered again if `_supplies` says that it has a new address.
    """
    changed = [
        seen
        for name, seen in having.items()
        if name not in lacking or (change == "REGISTRATION" and _supplies(seen, lacking[name]))
    ]
    for seen in changed:
        if not seen.pair:
            yield {"event": f"PCF_UE_BINDING_{change}", "pcfForUeInfo": seen.info}
    if sessions := [seen.info for seen in changed if seen.pair]:
        yield {"event": f"PCF_PDU_SESSION_BINDING_{change}", "pcfForPduSessInfos": sessions}
    # A pair comes with its first session and goes with its last.
    others = {"", *(seen.pair for seen in lacking.values())}
    if pairs := {seen.pair: seen.info for seen in changed if seen.pair not in others}:
        matches = [{"snssai": info["snssai"], "dnn": info["dnn"]} for info in pairs.values()]
        yield {"event": f"SNSSAI_DNN_BINDING_{change}", "matchSnssaiDnns": matches}


def _supplies(now: Seen, told: Seen) -> bool:
    """Whether a binding with ExtendedSamePcf has an address that is new to the subscriber."""
    return now.extended and not _addresses(now.info) <= _addresses(told.info)


def _addresses(info: Json) -> set[bytes]:
    members = {name: info[name] for name in _ADDRESSES if name in info}
    return {
        msgspec.json.encode((name, each))
        for name, value in members.items()
        for each in ([value] if isinstance(value, str) else value)
    }


def _pcf_info(binding: AnyBinding) -> Json:
    return present(pcfId=binding.pcf_id, pcfSetId=binding.pcf_set_id, bindLevel=binding.bind_level)


def _ue_info(binding: PcfForUeBinding) -> Json:
    where = present(
        pcfFqdn=binding.pcf_for_ue_fqdn, pcfIpEndPoints=binding.pcf_for_ue_ip_end_points
    )
    return where | _pcf_info(binding)


def _session_info(binding: PcfBinding) -> Json:
    return _pcf_info(binding) | present(
        dnn=binding.dnn,
        snssai=binding.snssai,
        pcfFqdn=binding.pcf_fqdn,
        pcfIpEndPoints=binding.pcf_ip_end_points,
        ipv4Addr=binding.ipv4_addr,
        ipDomain=binding.ip_domain,
        ipv6Prefixes=[p for p in (binding.ipv6_prefix, *binding.add_ipv6_prefixes) if p],
        macAddrs=[address for address in (binding.mac_addr48, *binding.add_mac_addrs) if address],
    )


class SubscriptionState(msgspec.Struct):
    """A subscription as it is stored: what it has been told of, and what waits for it."""

    subscription: BsfSubscription
    told: View
    queue: list[Json] = []
    delivered: int = 0

    def advance(self, current: View) -> None:
        """Queues the notification, if any, that brings the subscriber to the current view."""
        if news := notification(self.subscription, self.told, current):
            self.queue.append(news)
        self.told = current


def corrections(subscription: BsfSubscription, lost: Iterable[Json], current: View) -> list[Json]:
    """The notifications that correct a subscriber that was told of the `lost` events.

    The first deregisters whatever those events name and no longer exists. The second registers
    everything that exists now.
    """
    holding = list(events_between({}, current))
    true = _subjects(holding)
    gone = [subject for key, subject in _subjects(lost).items() if key not in true]
    deregistrations = [
        {"event": f"{_SUBJECTS[member]}_BINDING_DEREGISTRATION", member: value}
        for member, value in gone
    ]
    wanted = (asked_for(subscription, events) for events in (deregistrations, holding))
    return [each for each in wanted if each]


def _subjects(events: Iterable[Json]) -> dict[bytes, tuple[str, Any]]:
    """Each binding, or pair of S-NSSAI and DNN, that the events name.

    Each is given as the name and value of the member in an event about it alone. The key is the
    JSON of those two.
    """
    found = {}
    for event in events:
        for member in _SUBJECTS.keys() & event.keys():
            value = event[member]
            for alone in ([each] for each in value) if isinstance(value, list) else [value]:
                found[msgspec.json.encode((member, alone), order="sorted")] = member, alone
    return found
