"""The `medComponents` of an N5 request: as a patch, and with fewer media after a refusal.

A patch has to say what is gone. So a session keeps `removals`: for each component that the PCF may
have, the entry that would remove it.
"""

from nf.rx.model import Json
from nf.rx.rules.n5.information import MAXIMA, MINIMA
from nf.rx.rules.n5.members import present

# A removed component or sub-component may have had the same number, and its values would stay.
_NEW_COMPONENT = {"fStatus": "ENABLED"} | dict.fromkeys(MAXIMA + MINIMA)
_NEW_SUB_COMPONENT = {"flowUsage": "NO_INFO"} | dict.fromkeys(MAXIMA)


def as_patch(components: Json, removals: Json) -> Json:
    """The merge patch that leaves the PCF with just these components.

    Each component is sent whole, so the patch is right even if the last one never arrived.
    """
    patch = dict(removals)
    for number, component in components.items():
        patch[number] = _NEW_COMPONENT | component
        subs = dict(removals.get(number, {}).get("medSubComps", ()))
        for key, sub in component.get("medSubComps", {}).items():
            subs[key] = _NEW_SUB_COMPONENT | sub
        if subs:
            patch[number]["medSubComps"] = subs
    return patch


def removals_after(removals: Json, sent: Json, *, answered: bool) -> Json:
    """A session's removals after a request with the components `sent`.

    If the PCF has not `answered`, it may have either what it had or what was sent.
    """
    after = dict(removals)
    for number, each in sent.items():
        if answered and is_removed(each):
            after.pop(number, None)
        else:
            subs = [n for n, sub in each.get("medSubComps", {}).items() if sub or not answered]
            after[number] = present(
                medCompN=each["medCompN"],
                medType=each.get("medType"),
                fStatus="REMOVED",
                medSubComps=dict.fromkeys(subs),
            )
    return after


def with_fewer_media(components: Json) -> list[Json]:
    """What to ask for, in turn, if the PCF refuses these components.

    A PCF refuses a whole request for one medium that it has no rule for. Each choice keeps the
    audio, so there is none for a session without audio. A medium that is left out gets no bearer of
    its own, and its packets take the default bearer.
    """
    if len(components) < 2:
        return []
    live = {each.get("medType") for each in components.values() if not is_removed(each)}
    if "AUDIO" not in live:
        return []
    kinds = frozenset(each.get("medType") for each in components.values())
    choices = (kinds & {"AUDIO", "VIDEO"}, kinds - {"VIDEO"}, kinds & {"AUDIO"})
    return [
        {number: each for number, each in components.items() if each.get("medType") in kept}
        for kept in dict.fromkeys(choices)
        if kept != kinds
    ]


def left_out(asked: Json, sent: Json) -> Json:
    """The live components that were `asked` for and not `sent`."""
    return {n: each for n, each in asked.items() if n not in sent and not is_removed(each)}


def is_removed(component: Json) -> bool:
    return component.get("fStatus") == "REMOVED"
