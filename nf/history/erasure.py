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
from nf.history.matching import Subscriber
from nf.history.search import MOST_OF_ONE_UE, History

# A shorter number may be anything, so it counts only with its prefix.
_SHORTEST_BARE = 8


async def erase_events(history: History, stored: EventStore, who: Subscriber) -> int:
    """Removes a subscriber's events, and its identities from others' events. Counts the former."""
    erased = 0
    while True:
        own = await history.of_subscriber(who)
        times: dict[bytes, set[float]] = {}
        for each in own:
            times.setdefault(each.chunk, set()).add(each.time)
        spellings = _spellings(who.identities)
        async for entry, chunk in stored.read(await stored.listing(PARTS, 0, math.inf)):
            if chunk.name in times or any(each.encode() in chunk.plain for each in spellings):
                edit = functools.partial(_without, times.get(chunk.name, ()), _pattern(spellings))
                await stored.edit(entry, edit)
        erased += len(own)
        if len(own) < MOST_OF_ONE_UE:
            return erased


def _spellings(identities: Collection[str]) -> list[str]:
    """Each identity, and also without its prefix. The longest comes first."""
    typed = [name for name in identities if name.startswith((*SUPI_TYPES, *GPSI_TYPES))]
    bare = (name.partition("-")[2] for name in typed)
    long_enough = [each for each in (*identities, *bare) if len(each) >= _SHORTEST_BARE]
    return sorted({*typed, *long_enough}, key=len, reverse=True)


def _pattern(spellings: list[str]) -> re.Pattern[bytes]:
    names = b"|".join(re.escape(each.encode()) for each in spellings) or b"(?!)"
    return re.compile(rb"(?<![0-9A-Za-z])(?:%b)(?![0-9A-Za-z])" % names)


def _without(
    times: Collection[float], names: re.Pattern[bytes], events: list[Event]
) -> list[Event]:
    return [_redacted(event, names) for event in events if event.time not in times]


def _redacted(value: Any, names: re.Pattern[bytes]) -> Any:
    if isinstance(value, bytes):
        return names.sub(b"(erased)", value)
    if isinstance(value, str):
        return _redacted(value.encode(), names).decode()
    if isinstance(value, msgspec.Struct):
        return type(value)(*(_redacted(each, names) for each in msgspec.structs.astuple(value)))
    return value
