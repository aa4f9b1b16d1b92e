"""Which bindings a PCF has left behind (TS 29.521 clause 4.2.2.2)."""

from dataclasses import dataclass
from typing import Any

from nf.bsf.model import AnyBinding
from nf.bsf.rules.record import Binding, now_ms
from nf.sbi.types import parse_date_time


def unix_ms(time: str) -> int:
    return round(parse_date_time(time).timestamp() * 1000)


def before_restart(binding: Binding[Any], restart: bytes) -> bool:
    """Whether a binding is left over from before its PCF restarted.

    `restart` holds the PCF's recovery time, a space, and the time at which we learnt of it.
    """
    if _outlives_its_pcf(binding):
        return False
    recovered, learnt = map(int, restart.split())
    record = binding.record
    made = record.adopted or record.created
    # The PCF's clock may be wrong, so what was made after we learnt of the restart is safe.
    if binding.model.recovery_time and not record.adopted:
        return unix_ms(binding.model.recovery_time) < recovered and made <= learnt
    return made < min(recovered, learnt)


def shows_restart(old: Binding[Any], new: AnyBinding) -> bool:
    """Whether a registration shows that the PCF of `old` has restarted since making it."""
    if not (new.recovery_time and new.pcf_id and new.pcf_id.lower() == old.model.pcf_id.lower()):
        return False
    return before_restart(old, b"%d %d" % (unix_ms(new.recovery_time), now_ms()))


def _outlives_its_pcf(binding: Binding[Any]) -> bool:
    """Whether a binding is bound to a PCF set, so that another PCF of the set takes it over."""
    return bool(binding.model.bind_level == "NF_SET")


@dataclass(frozen=True, slots=True)
class Cleanup:
    """The removal of one PCF's stale bindings, which is still to be done."""

    reason: str
    pcf_id: str
    stored: bytes
    """The restart as `before_restart` takes it, or the time at which the PCF left."""

    def stale(self, binding: Binding[Any]) -> bool:
        if self.reason == "restart":
            return before_restart(binding, self.stored)
        return not _outlives_its_pcf(binding) and binding.record.touched < int(self.stored)
