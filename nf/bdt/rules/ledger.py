"""The ledger: the sum of all booked bit rates, kept as one page for each area and UTC day.

`ledger.lua` writes the pages. A page grows with the number of distinct moments at which bookings
start or stop, and a request reads only the pages of its own areas and days.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import msgspec

from nf.bdt.model.booking import Booking
from nf.bdt.model.timeline import DAY, Timeline, Window


class Page(msgspec.Struct):
    """One area's bookings on one day: `downlink[i]` and `uplink[i]` are booked from `at[i]` on.

    `at[0]` is the start of the day.
    """

    at: list[int]
    downlink: list[int]
    uplink: list[int]


decode_page = msgspec.msgpack.Decoder(Page).decode


def page_name(area: str, day: int) -> str:
    return f"{area}/{day}"


def page_names(areas: Iterable[str], window: Window) -> list[str]:
    return [page_name(area, day) for area in areas for day in window.days]


@dataclass(frozen=True, slots=True)
class Ledger:
    """The pages of the ledger that were read from the store."""

    pages: Mapping[str, Page]
    """The pages by name. A day with nothing booked has none."""
    without: Booking | None = None
    """A booking to leave out, because it is the one that would move."""
    freed: Sequence[Booking] = ()
    """Further bookings to leave out, because they would be deleted."""

    @property
    def size(self) -> int:
        return sum(len(page.at) for page in self.pages.values())

    @property
    def areas(self) -> set[str]:
        """The areas in which something is booked."""
        return {name.rpartition("/")[0] for name in self.pages}

    def ahead(self, now: int) -> Window:
        """The window from now to the end of the last day with a booking."""
        last_day = max((page.at[0] for page in self.pages.values()), default=0)
        return Window(now, max(now + 1, last_day + DAY))

    def booked(self, area: str, window: Window) -> Timeline:
        """The downlink and uplink rates that are booked in an area."""
        whole = Page([], [], [])
        for day in window.days:
            page = self.pages.get(page_name(area, day)) or Page([day], [0], [0])
            whole.at += page.at
            whole.downlink += page.downlink
            whole.uplink += page.uplink
        edges = [*whole.at, window.days[-1] + DAY]
        booked = Timeline(edges, (whole.downlink, whole.uplink)).during(window)
        for own in (self.without, *self.freed):
            if own and area in own.areas:
                share = Timeline.pulse(window, own.window, (own.downlink, own.uplink), (0, 0))
                booked = share.combine(lambda ours, everyone: everyone - ours, booked)
        return booked
