"""Windows of time, and quantities that change in steps over them. Times are Unix seconds."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, repeat
from typing import NamedTuple

DAY = 86400
END_OF_TIME = 253402300799
"""The last second that RFC 3339 can write."""

Values = tuple[int, ...]
Operator = Callable[[int, int], int]


class Window(NamedTuple):
    """The time from `start` up to, but not including, `stop`."""

    start: int
    stop: int

    @property
    def seconds(self) -> int:
        return self.stop - self.start

    @property
    def days(self) -> range:
        """The start of each UTC day that the window touches."""
        return range(self.start - self.start % DAY, self.stop, DAY)

    def overlap(self, other: "Window") -> "Window | None":
        start, stop = max(self.start, other.start), min(self.stop, other.stop)
        return Window(start, stop) if start < stop else None

    def after(self, moment: int) -> "Window | None":
        return self.overlap(Window(moment, self.stop))

    def without(self, other: "Window") -> list["Window"]:
        before = Window(self.start, min(self.stop, other.start))
        after = Window(max(self.start, other.stop), self.stop)
        return [part for part in (before, after) if part.seconds > 0]


@dataclass(frozen=True, slots=True)
class Timeline:
    """Quantities, such as a downlink and an uplink rate, that change in steps over a window.

    Each quantity is a column, and `column[i]` holds from `edges[i]` until `edges[i + 1]`. Columns
    rather than rows let tens of thousands of steps be sliced and compared in C.
    """

    edges: list[int]
    columns: tuple[list[int], ...]

    @classmethod
    def of(cls, rows: Iterable[tuple[int, Values]], stop: int) -> "Timeline":
        """A timeline that ends at `stop`, from the start and the values of each step."""
        starts, values = zip(*rows, strict=True)
        return cls([*starts, stop], tuple(map(list, zip(*values, strict=True))))

    @classmethod
    def constant(cls, window: Window, values: Values) -> "Timeline":
        return cls.of([(window.start, values)], window.stop)

    @classmethod
    def pulse(cls, whole: Window, part: Window, inside: Values, outside: Values) -> "Timeline":
        """A timeline over `whole` that is `inside` during `part`, and `outside` otherwise."""
        rows = [(rest.start, outside) for rest in whole.without(part)]
        if shared := whole.overlap(part):
            rows.append((shared.start, inside))
        return cls.of(sorted(rows), whole.stop)

    def __len__(self) -> int:
        return len(self.edges) - 1

    def __iter__(self) -> Iterator[tuple[Window, Values]]:
        windows = map(Window._make, pairwise(self.edges))
        return zip(windows, zip(*self.columns, strict=True), strict=True)

    @property
    def window(self) -> Window:
        return Window(self.edges[0], self.edges[-1])

    def during(self, window: Window) -> "Timeline":
        """The part of the timeline in `window`, which must lie within the timeline's own."""
        first, last = self._span(window)
        edges = [window.start, *self.edges[first + 1 : last], window.stop]
        return Timeline(edges, tuple(column[first:last] for column in self.columns))

    def lowest(self) -> Values:
        return tuple(map(min, self.columns))

    def highest(self) -> Values:
        return tuple(map(max, self.columns))

    def combine(self, operator: Operator, other: "Timeline") -> "Timeline":
        """The timeline of `operator(our value, other's value)` at each moment of our window.

        This is quickest if `other` is the one with more steps.
        """
        edges = self.edges[:1]
        columns: tuple[list[int], ...] = tuple([] for _ in self.columns)
        for window, values in self:
            first, last = other._span(window)
            edges += other.edges[first + 1 : last]
            edges.append(window.stop)
            for column, ours, theirs in zip(columns, values, other.columns, strict=True):
                column.extend(map(operator, repeat(ours), theirs[first:last]))
        return Timeline(edges, columns)

    def _span(self, window: Window) -> tuple[int, int]:
        return bisect_right(self.edges, window.start) - 1, bisect_left(self.edges, window.stop)


def merge(choose: Operator, several: Sequence[Timeline]) -> Timeline:
    """The `min` or `max`, moment by moment, of timelines that cover the same window."""
    if len(several) == 1:
        return several[0]
    half = len(several) // 2
    fewer, more = sorted((merge(choose, several[:half]), merge(choose, several[half:])), key=len)
    return fewer.combine(choose, more)
