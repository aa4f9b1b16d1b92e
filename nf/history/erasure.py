"""Taking a subscriber out of the history."""

import functools
import math
import re
from collections.abc import Collection
from typing import Any

import msgspec

from nf.events.model import GPSI_TYPES, SUPI_TYPES, Event
from nf.events.parts import PARTS
from nf.events.store import EventStore
from nf.history.documents import ue_of
from nf.history.matching import Subscriber
from nf.history.search import History
from nf.history.subscribers import MOST_OF_ONE_UE

# Only a long number or a name with a realm is unlike the other words of an event.
_IS_DISTINCT = re.compile(r"[0-9]{8,}|.+@.+").fullmatch
_SHORTEST_ODD = 8


async def erase_events(history: History, stored: EventStore, who: Subscriber) -> int:
    """Removes a subscriber's events, and its identities from others' events. Counts the former."""
    erased = 0
    while True:
        own = await history.subscribers.events_of(who)
        times: dict[bytes, set[float]] = {}
        for each in own:
            times.setdefault(each.chunk, set()).add(each.time)
        supis = {ue_of(each.event).supi for each in own}
        spellings = _spellings(who.identities, supis)
        async for entry, chunk in stored.read(await stored.listing(PARTS, 0, math.inf)):
            if chunk.name in times or any(each.encode() in chunk.plain for each in spellings):
                edit = functools.partial(_without, times.get(chunk.name, ()), _pattern(spellings))
                await stored.edit(entry, edit)
        erased += len(own)
        if len(own) < MOST_OF_ONE_UE:
            return erased


def _spellings(identities: Collection[str], seen: Collection[str]) -> list[str]:
    """Each identity, and also without its prefix. The longest comes first.

    What an operator has typed may be any word. So that counts only if it was `seen` as a SUPI.
    """
    typed = [name for name in identities if name.startswith((*SUPI_TYPES, *GPSI_TYPES))]
    bare = (name.partition("-")[2] for name in typed)
    distinct = filter(_IS_DISTINCT, (*identities, *bare))
    odd = (name for name in identities if name in seen and len(name) >= _SHORTEST_ODD)
    return sorted({*typed, *distinct, *odd}, key=len, reverse=True)


def _pattern(spellings: list[str]) -> re.Pattern[bytes]:
    names = b"|".join(re.escape(each.encode()) for each in spellings) or b"(?!)"
    # After a prefix that is not its own, the same number is somebody else's.
    return re.compile(rb"(?<![0-9A-Za-z])(?<!imsi-)(?<!msisdn-)(?:%b)(?![0-9A-Za-z])" % names)


def _without(
    times: Collection[float], names: re.Pattern[bytes], events: list[Event]
) -> list[Event]:
    return [_redacted_event(event, names) for event in events if event.time not in times]


def _redacted_event(event: Event, names: re.Pattern[bytes]) -> Event:
    """The event without the names. Its kind must stay one, and its binding must stay JSON."""
    binding = event.binding
    if binding and (new := _redacted(old := msgspec.json.decode(binding), names)) != old:
        binding = msgspec.json.encode(new)
    redacted: Event = _redacted(event, names)
    return msgspec.structs.replace(redacted, binding=binding, kind=event.kind)


def _redacted(value: Any, names: re.Pattern[bytes]) -> Any:
    if isinstance(value, bytes):
        return names.sub(b"(erased)", value)
    if isinstance(value, str):
        return _redacted(value.encode(), names).decode()
    if isinstance(value, msgspec.Struct):
        return type(value)(*_redacted([*msgspec.structs.astuple(value)], names))
    if isinstance(value, dict):
        return dict(_redacted([list(each) for each in value.items()], names))
    if isinstance(value, list):
        return [_redacted(each, names) for each in value]
    return 0 if isinstance(value, int) and names.fullmatch(b"%d" % value) else value
