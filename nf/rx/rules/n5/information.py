"""A session's service information: all that its AARs have said, under the names of N5."""

from collections.abc import Sequence

from nf.diameter.message import Avps
from nf.rx.model import Json
from nf.rx.rules.n5 import members
from nf.rx.rules.n5.members import bits_per_second, check_limit, present, without
from nf.sbi.body import merge_patch

MAXIMA = ("marBwUl", "marBwDl")

_MAX_COMPONENTS = _MAX_SUB_COMPONENTS = 16
# A status's place is the set of its open gates, with one bit for each direction.
_BY_GATES = ("DISABLED", "ENABLED-UPLINK", "ENABLED-DOWNLINK", "ENABLED")


def updated(known: Json, request: Avps, *, lists_all_media: bool = False) -> Json:
    """The session's information after this AAR. What an AAR leaves out stays as it was.

    There are two exceptions, in which the media that it leaves out are removed: the AF always
    `lists_all_media`, or the AAR ends a forking (TS 29.214 clause A.3.2).
    """
    listed = members.components(request)
    information = without(known, "sipForkInd") | members.of_session(request)
    components = dict(information.pop("medComponents", {}))
    if listed and (lists_all_media or is_forked(known)) and not is_forked(information):
        components = _only(components, listed)
    merge = _merged_with_fork if is_forked(information) else _merged
    for given in listed:
        number = str(given["medCompN"])
        components[number] = merge(components.get(number, {}), given)
    check_limit(components := _without_removed(components), _MAX_COMPONENTS, "media components")
    return information | present(medComponents=components)


def is_forked(information: Json) -> bool:
    """Whether the information is about several early SIP dialogues."""
    return information.get("sipForkInd") == "SEVERAL_DIALOGUES"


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
    subs = {}
    for number, sub in known.get("medSubComps", {}).items():
        # The component's new values replace those of its flows. Its bit rates do not cover RTCP.
        renewed = ("fStatus",) if sub.get("flowUsage") == "RTCP" else ("fStatus", *MAXIMA)
        subs[number] = sub | {n: given[n] for n in renewed if n in given and n in sub}
    subs = _without_removed(merge_patch(subs, given.get("medSubComps", {})))
    check_limit(subs, _MAX_SUB_COMPONENTS, "sub-components")
    return present(**known | given | {"medSubComps": subs})


def _merged_with_fork(known: Json, given: Json) -> Json:
    """A component after a further early dialogue has described it (TS 29.214 clause A.3.1).

    The earlier dialogues may still need what they had. So nothing is removed, no gate closes, and
    no maximum falls.
    """
    if not known:
        return _merged(known, given)
    if (new := _merged(known, given)).get("fStatus") == "REMOVED":
        return known
    subs = dict(new.get("medSubComps", {}))
    for number, old in known.get("medSubComps", {}).items():
        sub = subs.get(number, old)
        subs[number] = _widened(_with_status(old, known), _with_status(sub, new))
    check_limit(subs, _MAX_SUB_COMPONENTS, "sub-components")
    return _widened(known, new) | present(medSubComps=subs)


def _with_status(sub: Json, component: Json) -> Json:
    return present(fStatus=component.get("fStatus")) | sub


def _widened(old: Json, new: Json) -> Json:
    gates = [_BY_GATES.index(each.get("fStatus", "ENABLED")) for each in (old, new)]
    both = [name for name in MAXIMA if name in old and name in new]
    maxima = {name: max(old[name], new[name], key=bits_per_second) for name in both}
    return new | maxima | {"fStatus": _BY_GATES[gates[0] | gates[1]]}


def _without_removed(by_number: Json) -> Json:
    return {number: each for number, each in by_number.items() if each.get("fStatus") != "REMOVED"}
