"""Which bindings are stale (TS 29.521 clause 4.2.2.2), and the standing duties to remove them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from nf.bsf.model import AnyBinding
from nf.bsf.rules.record import Binding, now_ms
from nf.sbi.types import parse_date_time
from nf.store.client import Store
from nf.store.patterns.hashes import delete_if, entries, pairs
from nf.store.script import Script, lua
from nf.store.servers.pipeline import Reply

_RECOVERY = Script(lua(__file__, "recovery"))
_RESTARTS = b"nf:{bsf}:restarts"
_PENDING = {"restart": b"nf:{bsf}:cleanup:restart", "gone": b"nf:{bsf}:cleanup:gone"}

Rule = Callable[[Binding[Any]], bool]


def _milliseconds(time: str) -> int:
    return round(parse_date_time(time).timestamp() * 1000)


def before_restart(restart: bytes) -> Rule:
    recovered, learnt = map(int, restart.split())

    def stale(binding: Binding[Any]) -> bool:
        record = binding.record
        made = record.adopted or record.created
        # The PCF's clock may be wrong, so what was made after we learnt of the restart is safe.
        if binding.model.recovery_time and not record.adopted:
            return _milliseconds(binding.model.recovery_time) < recovered and made <= learnt
        return made < min(recovered, learnt)

    return stale


def outlived(old: Binding[Any], new: AnyBinding) -> bool:
    """Whether a registration shows that the PCF of `old` has restarted since making it."""
    if not (new.recovery_time and new.pcf_id and new.pcf_id.lower() == old.model.pcf_id.lower()):
        return False
    return before_restart(b"%d %d" % (_milliseconds(new.recovery_time), now_ms()))(old)


def before_leaving(left: bytes) -> Rule:
    def stale(binding: Binding[Any]) -> bool:
        # Another PCF of the set takes over what is bound to the set.
        touched = binding.record.updated or binding.record.created
        return binding.model.bind_level != "NF_SET" and touched < int(left)

    return stale


@dataclass(frozen=True, slots=True)
class Cleanup:
    reason: str
    pcf_id: str
    stored: bytes

    @property
    def stale(self) -> Rule:
        return (before_restart if self.reason == "restart" else before_leaving)(self.stored)


class CleanupStore:
    """A clean-up stays in the store until it has been carried out to the end."""

    def __init__(self, store: Store) -> None:
        self._store = store

    def note_recovery(self, pcf_id: str, recovery_time: str) -> Reply:
        arguments = (pcf_id.lower(), _milliseconds(recovery_time))
        return self._store.run(_RECOVERY, (_RESTARTS, _PENDING["restart"]), arguments, shared=True)

    async def pcf_gone(self, pcf_id: str, before: float) -> None:
        """The PCF's bindings from before this Unix time are to go, but for those of its set."""
        await self._store.write("HSET", _PENDING["gone"], pcf_id.lower(), int(before * 1000))

    async def restarts(self) -> dict[str, bytes]:
        """The last known restart of each PCF, as `before_restart` takes it."""
        return {pcf.decode(): restart async for pcf, restart in entries(self._store, _RESTARTS)}

    async def forget(self, pcf_id: str, restart: bytes) -> None:
        await delete_if(self._store, _RESTARTS, pcf_id.encode(), restart)

    async def pending(self) -> list[Cleanup]:
        return [
            Cleanup(reason, pcf_id.decode(), stored)
            for reason, key in _PENDING.items()
            for pcf_id, stored in pairs(await self._store.read("HGETALL", key)).items()
        ]

    async def finish(self, cleanup: Cleanup) -> None:
        await delete_if(
            self._store, _PENDING[cleanup.reason], cleanup.pcf_id.encode(), cleanup.stored
        )
