"""Which bindings a PCF has left behind (TS 29.521 clause 4.2.2.2)."""

from dataclasses import dataclass
from typing import Any, Literal

from nf.base import clock
from nf.bsf.model import AnyBinding
from nf.bsf.rules.record import Binding, now_ms
from nf.sbi.types import parse_date_time

RemovalReason = Literal["replaced", "restart", "gone", "age", "operator"]
REMOVALS: dict[RemovalReason, str] = {
    "replaced": "a newer binding has replaced it",
    "restart": "its PCF has restarted",
    "gone": "its PCF has left the NRF",
    "age": "it is older than bsf.max_age",
    "operator": "an operator has removed it",
}
"""Why a binding is removed without its PCF asking for that, in words."""


def unix_ms(time: str) -> int:
    return round(parse_date_time(time).timestamp() * 1000)


def steady_ms(time: int) -> int:
    """A PCF's time on our steady clock, if the PCF's clock agrees with our wall clock."""
    return round(clock.from_wall(time / 1000) * 1000)


def before_restart(binding: Binding[Any], restart: bytes) -> bool:
    """Whether a binding is left over from before its PCF restarted.

    `restart` holds the PCF's recovery time, a space, and the time at which we learnt of it.
    """
    if _outlives_its_pcf(binding) or _start_of(binding) is not None:
        return names_earlier_start(binding, restart)
    recovered, learnt = map(int, restart.split())
    record = binding.record
    # After a step of our wall clock, the PCF's clock may agree with that or with our steady one.
    return (record.adopted or record.created) < min(recovered, steady_ms(recovered), learnt)


def names_earlier_start(binding: Binding[Any], restart: bytes) -> bool:
    """Like `before_restart`, but only if the binding's own recovery time shows it.

    This compares no time of the PCF's with one of ours, so it holds however the clocks have moved.
    """
    recovered, learnt = map(int, restart.split())
    started = _lost_start(binding, learnt)
    return started is not None and started < recovered


def shows_restart(old: Binding[Any], new: AnyBinding) -> bool:
    """Whether a registration shows that the PCF of `old` has restarted since making it."""
    if not (new.recovery_time and new.pcf_id and new.pcf_id.lower() == old.model.pcf_id.lower()):
        return False
    return before_restart(old, b"%d %d" % (unix_ms(new.recovery_time), now_ms()))


def _start_of(binding: Binding[Any]) -> int | None:
    """When the PCF that has a binding started, if the binding says so."""
    given = not binding.record.adopted and binding.model.recovery_time
    return unix_ms(given) if given else None


def _lost_start(binding: Binding[Any], learnt: int) -> int | None:
    """Like `_start_of`, but None for a binding that is safe from a restart of which we then learnt.

    The PCF's clock may be wrong, so that includes whatever was made later.
    """
    is_safe = _outlives_its_pcf(binding) or binding.record.created > learnt
    return None if is_safe else _start_of(binding)


def _outlives_its_pcf(binding: Binding[Any]) -> bool:
    """Whether a binding is bound to a PCF set, so that another PCF of the set takes it over."""
    return bool(binding.model.bind_level == "NF_SET")


@dataclass(frozen=True, slots=True)
class Cleanup:
    """The removal of one PCF's stale bindings, which is still to be done."""

    kind: str
    """`restart`, `gone`, or `superseded` for a start that is dated after the one that followed."""
    pcf_id: str
    stored: bytes
    """A start and when we learnt of the restart, or else the time at which the PCF left."""

    @property
    def reason(self) -> RemovalReason:
        return "gone" if self.kind == "gone" else "restart"

    def stale(self, binding: Binding[Any]) -> bool:
        if self.kind == "restart":
            return before_restart(binding, self.stored)
        if self.kind == "superseded":
            started, learnt = map(int, self.stored.split())
            return _lost_start(binding, learnt) == started
        return not _outlives_its_pcf(binding) and binding.record.touched < int(self.stored)
