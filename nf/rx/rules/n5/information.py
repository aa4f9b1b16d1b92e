"""A session's service information: all that its AARs have said, under the names of N5."""

from collections.abc import Iterable, Sequence

from nf.diameter.message import Avps
from nf.rx.model import Json
from nf.rx.rules.n5 import members
from nf.rx.rules.n5.members import bits_per_second, check_limit, present, without

MAXIMA, MINIMA = ("marBwUl", "marBwDl"), ("mirBwUl", "mirBwDl")

_OF_BOTH_LEVELS = ("fStatus", *MAXIMA)
_MAX_COMPONENTS = _MAX_SUB_COMPONENTS = 16
# A status's place is the set of its open gates, with one bit for each direction.
_BY_GATES = ("DISABLED", "ENABLED-UPLINK", "ENABLED-DOWNLINK", "ENABLED")


def updated(known: Json, request: Avps, listed: Sequence[Json], *, lists_all_media: bool) -> Json:
    """The session's information after an AAR, which has the `listed` media components.

    What an AAR leaves out stays as it was. There are two exceptions, in which the media that it
    leaves out are removed: the AF always `lists_all_media`, or the AAR describes the one dialogue
    that remains of a forking (TS 29.214 clause A.3.2). `sipForkInd` stays until that has come, or
    until an AAR says that there is a single dialogue.
    """
    stated = members.of_session(request)
    forked, was_forked = is_forked(stated), "sipForkInd" in known
    is_final = (
        (lists_all_media or was_forked)
        and not forked
        and any(each.get("fStatus") != "REMOVED" for each in listed)
    )
    information = without(known | stated, "medComponents", "sipForkInd")
    if forked or (was_forked and not is_final and "sipForkInd" not in stated):
        information["sipForkInd"] = "SEVERAL_DIALOGUES" if forked else "SINGLE_DIALOGUE"
    components = dict(known.get("medComponents", {}))
    if is_final:
        fewer = _only(components, listed)
        # An AAR that would leave a call without its voice is no description of a whole dialogue.
        if (
            lists_all_media
            or _has_audio([*fewer.values(), *listed])
            or not _has_audio(components.values())
        ):
            components = fewer
    merge = _merged_with_fork if forked else _merged
    for given in listed:
        number = str(given["medCompN"])
        components[number] = merge(components.get(number, {}), given)
        if components[number].get("fStatus") == "REMOVED":
            del components[number]
    check_limit(components, _MAX_COMPONENTS, "media components")
    if components:
        information["medComponents"] = components
    return information


def leaves_out_media(known: Json, listed: Sequence[Json]) -> bool:
    """Whether the session has a component or a sub-component that an AAR does not list."""
    components = known.get("medComponents", {})
    return bool(components) and _only(components, listed) != components


def is_forked(information: Json) -> bool:
    """Whether the information is about several early SIP dialogues."""
    return information.get("sipForkInd") == "SEVERAL_DIALOGUES"


def _has_audio(components: Iterable[Json]) -> bool:
    return any(each.get("medType") == "AUDIO" for each in components)


def _only(components: Json, listed: Sequence[Json]) -> Json:
    """The known components that are listed, each with only the sub-components that are listed."""
    kept = {}
    for given in listed:
        if known := components.get(number := str(given["medCompN"])):
            subs = known.get("medSubComps", {})
            names = subs.keys() & given.get("medSubComps", subs)
            kept[number] = known | {"medSubComps": {n: subs[n] for n in subs if n in names}}
    return kept


def _merged(known: Json, given: Json) -> Json:
    """A component after an AAR has described it again (TS 29.214 clauses 5.3.16 and 5.3.18)."""
    subs = dict(known.get("medSubComps", ()))
    for number, sub in subs.items():
        # The component's new values replace those of its flows. Its bit rates do not cover RTCP.
        for name in ("fStatus",) if sub.get("flowUsage") == "RTCP" else _OF_BOTH_LEVELS:
            if name in sub and name in given:
                subs[number] = subs[number] | {name: given[name]}
    for number, sub in given.get("medSubComps", {}).items():
        subs[number] = subs[number] | sub if number in subs else sub
    subs = _without_removed(subs)
    check_limit(subs, _MAX_SUB_COMPONENTS, "sub-components")
    if given.get("fStatus") == "ENABLED" != known.get("fStatus", "ENABLED"):
        # The status outranks an earlier SDP, which may still say that the media are inactive.
        known = without(known, "codecs")
    merged = {**known, **given, "medSubComps": subs}
    return merged if subs else without(merged, "medSubComps")


def _merged_with_fork(known: Json, given: Json) -> Json:
    """A component after a further early dialogue has described it (TS 29.214 clause A.3.1).

    The earlier dialogues may still need what they had. So nothing is removed, no gate closes, and
    no bit rate falls. The filters are the latest dialogue's: it is for the PCF to keep the earlier
    ones, and it would count the bit rate again for each that we repeated.
    """
    if not known:
        return _merged(known, given)
    if (new := _merged(known, given)).get("fStatus") == "REMOVED":
        return known
    status = _either(known.get("fStatus"), new.get("fStatus"))
    subs = dict(new.get("medSubComps", {}))
    for number, old in known.get("medSubComps", {}).items():
        sub = subs.get(number, old)
        subs[number] = _with_higher_rates(old, sub)
        if "fStatus" in sub:
            subs[number]["fStatus"] = _either(
                old.get("fStatus", known.get("fStatus")), sub["fStatus"]
            )
    check_limit(subs, _MAX_SUB_COMPONENTS, "sub-components")
    return _with_higher_rates(known, new) | present(fStatus=status, medSubComps=subs)


def _either(*statuses: str | None) -> str:
    """The status that opens each gate that one of the two opens."""
    one, other = (_BY_GATES.index(status or "ENABLED") for status in statuses)
    return _BY_GATES[one | other]


def _with_higher_rates(old: Json, new: Json) -> Json:
    both = [name for name in (*MAXIMA, *MINIMA, "rrBw", "rsBw") if name in old and name in new]
    # Without a minimum, the earlier dialogue was guaranteed its maximum.
    lower = [name for name in MINIMA if name not in old]
    return without(new, *lower) | {n: max(old[n], new[n], key=bits_per_second) for n in both}


def _without_removed(by_number: Json) -> Json:
    return {number: each for number, each in by_number.items() if each.get("fStatus") != "REMOVED"}
