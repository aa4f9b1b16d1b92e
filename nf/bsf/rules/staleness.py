"""Which bindings a PCF has left behind (TS 29.521 clause 4.2.2.2)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from nf.bsf.model import AnyBinding
from nf.bsf.rules.record import Binding, now_ms
from nf.sbi.types import parse_date_time

Rule = Callable[[Binding[Any]], bool]


def unix_ms(time: str) -> int:
    return round(parse_date_time(time).timestamp() * 1000)


def before_restart(restart: bytes) -> Rule:
    recovered, learnt = map(int, restart.split())

    def stale(binding: Binding[Any]) -> bool:
        if _outlives_its_pcf(binding):
            return False
        record = binding.record
        made = record.adopted or record.created
        # The PCF's clock may be wrong, so what was made after we learnt of the restart is safe.
        if binding.model.recovery_time and not record.adopted:
            return unix_ms(binding.model.recovery_time) < recovered and made <= learnt
        return made < min(recovered, learnt)

    return stale


def outlived(old: Binding[Any], new: AnyBinding) -> bool:
    """Whether a registration shows that the PCF of `old` has restarted since making it."""
    if not (new.recovery_time and new.pcf_id and new.pcf_id.lower() == old.model.pcf_id.lower()):
        return False
    return before_restart(b"%d %d" % (unix_ms(new.recovery_time), now_ms()))(old)


def before_leaving(left: bytes) -> Rule:
    def stale(binding: Binding[Any]) -> bool:
        return not _outlives_its_pcf(binding) and binding.record.touched < int(left)

    return stale


def _outlives_its_pcf(binding: Binding[Any]) -> bool:
    """Another PCF of the set takes over what is bound to the set."""
    return bool(binding.model.bind_level == "NF_SET")


@dataclass(frozen=True, slots=True)
class Cleanup:
    """The removal of one PCF's stale bindings, which is still to be done."""

    reason: str
    pcf_id: str
    stored: bytes

    @property
    def stale(self) -> Rule:
        return (before_restart if self.reason == "restart" else before_leaving)(self.stored)
