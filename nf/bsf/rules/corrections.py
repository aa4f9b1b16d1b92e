"""What puts a subscriber right that was told of events which the store has since lost."""

from collections.abc import Iterable
from typing import Any

import msgspec

from nf.bsf.model import BsfSubscription
from nf.bsf.rules.events import Json, View, asked_for, events_between

_SUBJECTS = {
    "pcfForUeInfo": "PCF_UE",
    "pcfForPduSessInfos": "PCF_PDU_SESSION",
    "matchSnssaiDnns": "SNSSAI_DNN",
}


def corrections(
    subscription: BsfSubscription, doubted: Iterable[Json], current: View
) -> list[Json]:
    """Notifications that deregister whatever the `doubted` events name and is not so any more, and
    then register all that is.
    """
    holding = list(events_between({}, current))
    true = _subjects(holding)
    gone = [subject for key, subject in _subjects(doubted).items() if key not in true]
    deregistrations = [
        {"event": f"{_SUBJECTS[member]}_BINDING_DEREGISTRATION", member: value}
        for member, value in gone
    ]
    wanted = (asked_for(subscription, events) for events in (deregistrations, holding))
    return [each for each in wanted if each]


def _subjects(events: Iterable[Json]) -> dict[bytes, tuple[str, Any]]:
    """Each binding or pair that they name, in the member that would name it alone."""
    found = {}
    for event in events:
        for member in _SUBJECTS.keys() & event.keys():
            value = event[member]
            for alone in ([each] for each in value) if isinstance(value, list) else [value]:
                found[msgspec.json.encode((member, alone), order="sorted")] = member, alone
    return found
