"""What a benchmark is told, and what it reports."""

from dataclasses import dataclass

WORKER_MEGABYTES = 120


@dataclass(frozen=True, slots=True)
class Options:
    quick: bool = False
    """A few seconds at toy size, which shows only that the benchmark works."""
    peer: str = ""
    """The URL of another BSF on loopback, to compare with."""

    @property
    def bindings(self) -> int:
        return 200 if self.quick else 20_000

    @property
    def seconds(self) -> float:
        """How long one run lasts."""
        return 0.5 if self.quick else 1

    @property
    def rounds(self) -> int:
        return 1 if self.quick else 21


@dataclass(frozen=True, slots=True)
class Figure:
    name: str
    value: float
    unit: str
    at_least: float | None = None
    at_most: float | None = None

    @property
    def missed(self) -> bool:
        too_low = self.at_least is not None and self.value < self.at_least
        return too_low or (self.at_most is not None and self.value > self.at_most)
