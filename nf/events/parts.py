"""The four parts of the history. Each has its own room, so that none can push another out."""

from dataclasses import dataclass
from functools import cached_property

from nf.store.patterns.lease import LIVE_PREFIX


@dataclass(frozen=True, eq=False)
class Part:
    """`share` is its fraction of the history's room, and `holds` says in words what it keeps."""

    name: str
    holds: str
    share: float
    is_routine: bool
    """A routine part gives up its room when Redis is nearly full."""

    @cached_property
    def keys(self) -> list[bytes]:
        """`nf:live:{history:PART}:index`, `:chunks` and `:gaps`. A backup leaves them out.

        The index is a sorted set of the chunks' names, by the time of their last event. The hash
        `chunks` has the chunks (see `lua/part.lua`), and the part's size, limits and losses. `gaps`
        is a sorted set of the JSON of each `Gap`, by when it was written.
        """
        tag = b"%s{history:%s}:" % (LIVE_PREFIX, self.name.encode())
        return [tag + b"index", tag + b"chunks", tag + b"gaps"]


BINDINGS = Part("bindings", "changes of bindings", 1 / 2, is_routine=True)
CALLS = Part("calls", "steps of calls", 1 / 4, is_routine=True)
FAILED_CALLS = Part("failed_calls", "failures of calls", 1 / 8, is_routine=False)
FAILURES = Part("failures", "other failures and misses", 1 / 8, is_routine=False)
PARTS = (FAILED_CALLS, FAILURES, CALLS, BINDINGS)
