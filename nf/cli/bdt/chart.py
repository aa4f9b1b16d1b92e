"""The text chart of `nf bdt load`, whose bars show booked against available capacity over time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

import click

from nf.bdt.model.booking import Load
from nf.bdt.model.rates import rounded_rate
from nf.bdt.procedures.load import LoadRow

_TIME_WIDTH, _RATE_WIDTH, _SHARE_WIDTH = 16, 10, 4
_LEAST_BAR, _LONGEST_BAR = 8, 40


@dataclass(frozen=True, slots=True)
class Glyphs:
    booked: str
    free: str
    over: str


BLOCKS = Glyphs("█", "░", "!")
ASCII = Glyphs("#", ".", "!")


def draw(
    area: str, rows: Sequence[LoadRow], zone: ZoneInfo, glyphs: Glyphs, columns: int
) -> Iterator[str]:
    figures = _SHARE_WIDTH + len("  of ") + _RATE_WIDTH
    width = min(max((columns - _TIME_WIDTH) // 2 - figures - 2, _LEAST_BAR), _LONGEST_BAR)
    loads = [load for row in rows for load in (row.downlink, row.uplink)]
    scale = max(1, *(max(load.booked, load.capacity) for load in loads))
    yield click.style(f"Area {area}", bold=True)
    yield f"{zone.key:{_TIME_WIDTH}}  {'DOWNLINK':{width + figures}}  UPLINK"
    for row in rows:
        cells = (
            f"{_bar(load, scale, width, glyphs)} {share(load):>{_SHARE_WIDTH}}"
            f" of {rounded_rate(load.capacity):{_RATE_WIDTH}}"
            for load in (row.downlink, row.uplink)
        )
        start = datetime.fromtimestamp(row.window.start, zone)
        yield f"{start:%a %d %b %H:%M}  {'  '.join(cells)}".rstrip()


def legend(glyphs: Glyphs) -> str:
    return (
        f"{glyphs.booked} booked  {glyphs.free} free  {glyphs.over} beyond capacity"
        "  (each row at its fullest moment)"
    )


def _bar(load: Load, scale: int, width: int, glyphs: Glyphs) -> str:
    """One bar. Its parts are rounded up, so that the smallest booking and excess both show."""
    booked, capacity = (-(-rate * width // scale) for rate in (load.booked, load.capacity))
    within = min(capacity, booked - (load.booked > load.capacity))
    return (
        click.style(glyphs.booked * within, fg="yellow" if load.share > 0.9 else "green")
        + click.style(glyphs.over * (booked - within), fg="red", bold=True)
        + click.style(glyphs.free * (capacity - booked), dim=True)
        + " " * (width - max(booked, capacity))
    )


def share(load: Load) -> str:
    if load.share >= 9.99:
        return "over"
    return "<1%" if 0 < load.share < 0.01 else f"{load.share:.0%}"
