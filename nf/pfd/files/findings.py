"""The errors and warnings about a file, gathered so that one run reports them all."""

from dataclasses import dataclass, field

MAX_SHOWN = 50


class FileError(Exception):
    """A fault after which the rest of the file cannot be read."""

    def __init__(self, place: str, reason: str) -> None:
        super().__init__(_placed(place, reason))


@dataclass(slots=True)
class Findings:
    """Collects a file's errors and warnings, each with its place, up to MAX_SHOWN of either.

    One more error than that raises FileError, which stops the reading.
    """

    strict: bool = False
    """Whether each warning counts as an error."""
    errors: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    unshown: int = 0
    """The number of warnings beyond MAX_SHOWN."""

    def error(self, place: str, reason: str) -> None:
        if len(self.errors) == MAX_SHOWN:
            raise FileError(place, f"reading stopped here, after {MAX_SHOWN} errors")
        self.errors.append(_placed(place, reason))

    def warn(self, place: str, reason: str) -> None:
        if self.strict:
            self.error(place, reason)
        elif len(self.warnings) < MAX_SHOWN:
            self.warnings.append(_placed(place, reason))
        else:
            self.unshown += 1


def shown(value: str) -> str:
    """A user's text for a message: quoted, short, and with nothing invisible."""
    return repr(value if len(value) <= 100 else value[:97] + "...")


def _placed(place: str, reason: str) -> str:
    return f"{place}: {reason}" if place else reason
