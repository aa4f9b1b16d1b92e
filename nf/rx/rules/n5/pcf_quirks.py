"""Where the PCFs of Open5GS and free5GC depart from TS 29.514, and what is sent because of it.

Most quirks are met by a body that every PCF takes, so the PCF need not be known:

| Quirk                                                    | PCF     | Dealt with by   |
|----------------------------------------------------------|---------|-----------------|
| Refuses a component without a type                       | Open5GS | `portable`      |
| Keeps the rule of a removed component, at its bit rates  | Open5GS | `portable`      |
| Keeps part of a refused patch, and does not tell the SMF | Open5GS | `portable`      |
| Has one rule for a type, which the last component gets   | Open5GS | `portable`      |
| Ignores the status of a component                        | free5GC | `portable`      |
| Refuses a request without `medComponents`                | Both    | `media_members` |
| Reads a patch without its wrapper, and fails on a null   | free5GC | `unwrapped`     |
| Ends the events that a patch does not repeat             | free5GC | `unwrapped`     |

No one body can meet those in `Quirks`, so they need the PCF to be recognised.
"""

import re
from typing import NamedTuple

from nf.bsf.lookup import PcfBinding
from nf.rx.model import Json, Translation
from nf.rx.rules.n5 import media
from nf.rx.rules.n5.information import MAXIMA, MINIMA
from nf.rx.rules.n5.members import present


class Quirks(NamedTuple):
    """What one kind of PCF needs that would be wrong for the others."""

    wants_ipv6_prefix: bool = False
    """It finds a UE only if `ueIpv6` is the text of the UE's prefix, with its length."""
    needs_flows: bool = False
    """It makes a rule without filters of a medium without flows, and puts later flows into it."""
    patches_only_rates: bool = False
    """A patch can add a rule or change its bit rates. It cannot change a gate, a filter or the
    guarantee of RTCP, or remove a rule at the SMF. That takes a new application session."""
    patches_add_no_voice: bool = False
    """A patch that only adds filters to a rule is ignored, and the rules that patches add all get
    one name. So voice, or a further flow of it, takes a new application session."""


STANDARD = Quirks()
OPEN5GS = Quirks(patches_add_no_voice=True)
FREE5GC = Quirks(wants_ipv6_prefix=True, needs_flows=True, patches_only_rates=True)

_FREE5GC_SESSION = re.compile(r"/imsi-[0-9]+-[0-9]+$")
# Open5GS replaces a rate of zero with the subscriber's own.
_LEAST_RATES = dict.fromkeys(MAXIMA, "1000 bps")
_TYPES, _STATUSES = {"VIDEO": 1, "AUDIO": 2}, {"REMOVED": 0, "DISABLED": 1}


def of_binding(binding: PcfBinding) -> Quirks:
    """The quirks of a binding's PCF. Only free5GC registers a URL as its name."""
    return FREE5GC if "://" in binding.pcf_fqdn else STANDARD


def of_session(session: Translation) -> Quirks:
    """The quirks of the PCF that has created a session.

    free5GC names a session by a SUPI and a count, and Open5GS names itself in each answer.
    """
    if _FREE5GC_SESSION.search(session.uri):
        return FREE5GC
    return OPEN5GS if session.server.startswith("Open5GS") else STANDARD


def portable(components: Json, quirks: Quirks) -> Json:
    """The components of a creation or a patch, in a form that means the same to every PCF.

    The media that a PCF is most likely to refuse come first, so that it fails before it has changed
    anything. Within a type, the component that most needs the rule comes last: an open one rather
    than a closed or removed one, and then the one with the lowest number.
    """
    if quirks.needs_flows:
        components = _with_flows(components)
    whole = {number: _portable(each) for number, each in components.items()}
    if len(whole) < 2:
        return whole

    def place(number: str) -> tuple[int, int, int]:
        each = whole[number]
        return (
            _TYPES.get(each.get("medType", ""), 0),
            _STATUSES.get(each.get("fStatus", ""), 2),
            -each["medCompN"],
        )

    return {number: whole[number] for number in sorted(whole, key=place)}


def media_members(components: Json, quirks: Quirks) -> list[Json]:
    """The `medComponents` member to send, and then those to try if the PCF refuses the request."""
    if components:
        return [
            {"medComponents": each} for each in (components, *media.with_fewer_media(components))
        ]
    # The OpenAPI does not allow an empty map, but both PCFs take it.
    return [{"medComponents": {}}] if quirks.needs_flows else [{}, {"medComponents": {}}]


def unwrapped(data: Json, subscription: Json, held: Json, quirks: Quirks) -> Json:
    """A patch's members once more, to stand beside `ascReqData`.

    They stood there before the feature PatchCorrection, and free5GC still looks for them there.
    `subscription` has the session's `evSubsc`, and `held` are the components that the PCF has.
    """
    components = {n: _without_nulls(each) for n, each in data.get("medComponents", {}).items()}
    if quirks.patches_only_rates:
        # Under its own key, a component's rules would be made anew, and the SMF would keep both.
        before = {n: _without_nulls(each) for n, each in held.items()}
        components = {f"{n}+": each for n, each in components.items() if each != before.get(n)}
    rest = {name: value for name, value in data.items() if value and name != "medComponents"}
    return rest | subscription | present(medComponents=components)


def needs_new_session(before: Translation, held: Json, components: Json, quirks: Quirks) -> bool:
    """Whether no patch can take the PCF from the components that it has `held` to `components`."""
    if quirks.patches_add_no_voice:
        old, new = _voice_flows(held), _voice_flows(components)
        return new is not None and (old is None or old < new)
    return quirks.patches_only_rates and (
        before.patch_unanswered
        or _holds_medium_without_flows(before, quirks)
        or not _rules(held) <= _rules(components)
    )


def _holds_medium_without_flows(session: Translation, quirks: Quirks) -> bool:
    """Whether a PCF that `needs_flows` has been given such a medium before we knew its kind."""
    components = session.information.get("medComponents", {})
    return quirks.needs_flows and any(
        "fDescs" not in sub
        for number, removal in session.removals.items()
        for key, sub in components.get(number, {}).get("medSubComps", {"": {}}).items()
        if key in removal.get("medSubComps", [""])
    )


def _portable(component: Json) -> Json:
    if media.is_removed(component):
        return component | _LEAST_RATES
    stated, usages, whole = {}, set(), component.copy()
    for number, sub in component.get("medSubComps", {}).items():
        stated[number] = sub and sub | {"fStatus": _status(sub, component)}
        if sub:
            usages.add(sub.get("flowUsage"))
    if component["medCompN"] == 0 or usages == {"AF_SIGNALLING"}:
        whole.setdefault("medType", "CONTROL")
    if stated:
        whole["medSubComps"] = stated
    return whole


def _status(sub: Json, component: Json) -> str:
    """The status that holds for a sub-component. RTCP always passes (TS 29.214 clause 4.4.3)."""
    if sub.get("flowUsage") == "RTCP":
        return "ENABLED"
    return str(sub.get("fStatus") or component.get("fStatus", "ENABLED"))


def _with_flows(components: Json) -> Json:
    """The components without the sub-components that have no flows, and without those left bare."""
    kept = {}
    for number, each in components.items():
        subs = each.get("medSubComps", {})
        if subs := {n: sub for n, sub in subs.items() if sub and "fDescs" in sub}:
            kept[number] = each | {"medSubComps": subs}
    return kept


def _without_nulls(component: Json) -> Json:
    """A component of a patch, with a value that means the same in place of each null."""
    whole = _given(component)
    if subs := component.get("medSubComps"):
        whole["medSubComps"] = {
            number: _given(sub) if sub else {"fNum": int(number), "fStatus": "REMOVED"}
            for number, sub in subs.items()
        }
    # With no minimum, a PCF guarantees the maximum.
    for least, most in zip(MINIMA, MAXIMA, strict=True):
        if most in whole:
            whole.setdefault(least, whole[most])
    return whole


def _given(members: Json) -> Json:
    return {name: value for name, value in members.items() if value is not None}


def _voice_flows(components: Json) -> set[str] | None:
    """The flows of the last audio component, or None if there is no audio."""
    audio = [each for each in components.values() if each.get("medType") == "AUDIO"]
    if not audio:
        return None
    return {
        flow for sub in audio[-1].get("medSubComps", {}).values() for flow in sub.get("fDescs", ())
    }


def _rules(components: Json) -> set[tuple[object, ...]]:
    """All that only a new rule can change, for each sub-component."""

    def rtcp_rates(sub: Json, component: Json) -> tuple[object, ...]:
        is_rtcp = sub.get("flowUsage") == "RTCP"
        return tuple(sub.get(name) or component.get(name) for name in MAXIMA) if is_rtcp else ()

    return {
        (number, each.get("medType"), key, sub["fStatus"], rtcp_rates(sub, each), *sub["fDescs"])
        for number, each in components.items()
        for key, sub in each["medSubComps"].items()
    }
