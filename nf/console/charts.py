"""The geometry of the SVG charts. Each is drawn in a box of 1000 by 100 that the page stretches."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

WIDTH, HEIGHT = 1000, 100


class Box(NamedTuple):
    x: float
    y: float
    width: float
    height: float


@dataclass(frozen=True, slots=True)
class Scale:
    """Maps times from `start` to `stop`, and values from 0 to `top`, to a chart's coordinates."""

    start: float
    stop: float
    top: float

    def x(self, moment: float) -> float:
        return round((moment - self.start) / (self.stop - self.start) * WIDTH, 1)

    def y(self, value: float) -> float:
        return round(HEIGHT - value / self.top * HEIGHT, 2)

    def box(self, start: float, stop: float, low: float, high: float) -> Box:
        left, top = self.x(start), self.y(high)
        return Box(left, top, round(self.x(stop) - left, 1), round(self.y(low) - top, 2))

    def stairs(self, steps: Iterable[tuple[float, float, float]]) -> str:
        """An SVG path through steps that each have a start, a stop and a value."""
        corners = (f"{self.x(t)},{self.y(value)}" for *times, value in steps for t in times)
        return "M" + "L".join(corners)

    def line(self, values: Sequence[float | None]) -> str:
        """An SVG path through values at moments 0, 1 and so on. It breaks where one is None."""
        path, drawing = [], False
        for moment, value in enumerate(values):
            if value is not None:
                point = f"{self.x(moment)},{self.y(value)}"
                path.append(f"L{point}" if drawing else f"M{point}h0")
            drawing = value is not None
        return "".join(path)

    def area(self, values: Sequence[float | None]) -> str:
        """The area under `line`, which is left out where that breaks."""
        return "".join(
            f"M{self.x(run[0])},{HEIGHT}"
            + "".join(f"L{self.x(moment)},{self.y(values[moment] or 0)}" for moment in run)
            + f"V{HEIGHT}Z"
            for run in _runs([value is not None for value in values])
        )

    def gaps(self, missing: Sequence[bool]) -> list[Box]:
        """A box of full height over each stretch of moments that are missing."""
        return [
            self.box(max(self.start, run[0] - 1), min(self.stop, run[-1] + 1), 0, self.top)
            for run in _runs(missing)
        ]


def _runs(flags: Sequence[bool]) -> list[list[int]]:
    """The places of each stretch of true flags."""
    return [list(run) for flag, run in groupby(range(len(flags)), flags.__getitem__) if flag]


def ceiling(values: Iterable[float | None]) -> float:
    """A round number for the top of an axis, whose half is round too."""
    highest = max(filter(None, values), default=0) * 1.02 or 1
    unit = 10.0 ** math.floor(math.log10(highest))
    return next(
        unit * step for step in (1, 1.2, 1.6, 2, 3, 4, 5, 6, 8, 10) if unit * step >= highest
    )
