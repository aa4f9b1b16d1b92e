"""The probe's own binding: registering, discovering and removing it.

No UE can have its address, which is in 0.0.0.0/8. Its IP domain and DNN are its alone, so it
replaces no other binding. It has no SUPI, and so no subscriber. All probes share one GPSI, by which
the store finds those that a killed probe or an outage has left.
"""

import contextlib
import secrets
from ipaddress import IPv4Address
from urllib.parse import urlencode

import msgspec

from nf.admin.probe.consumer import BSF, Consumer, NotServedError
from nf.admin.probe.steps import Checklist, DeniedError, FailedError, SkippedError
from nf.base.words import counted, id_in
from nf.bsf.model import PcfBinding
from nf.bsf.procedures.operator.criteria import Criteria
from nf.bsf.rules.record import is_id, now_ms
from nf.bsf.service import Bsf
from nf.store.errors import StoreError

PCF = "nf-probe.invalid"
GPSI = f"extid-probe@{PCF}"
LEFTOVER_SECONDS = 300
"""The age at which a probe's binding must have been left behind. No probe takes as long."""

_BINDINGS = "/pcfBindings"


class OwnBinding:
    """The life of one binding at one target. `bsf` is the way past that target, if there is one."""

    def __init__(self, consumer: Consumer, bsf: Bsf | None) -> None:
        self._consumer = consumer
        self._bsf = bsf
        self._domain = f"nf-probe.{secrets.token_hex(8)}"
        address = str(IPv4Address(1 + secrets.randbelow((1 << 24) - 1)))
        self._where = {"ipv4Addr": address, "ipDomain": self._domain}
        self._criteria = Criteria(gpsi=GPSI, ip_domain=self._domain)
        self._id = ""
        self._may_exist = True

    async def check(self, checklist: Checklist) -> None:
        """Runs the three steps. Whatever their outcome, it tries to leave no binding."""
        if await checklist.run("register", self._register()):
            await checklist.run("discover", self._discover())
            if await checklist.run("remove", self._remove()):
                return
        else:
            for step in ("discover", "remove"):
                checklist.note(step, "skipped", "no binding was registered")
        if self._may_exist:
            await checklist.run("clean up", self._clean_up())

    async def _register(self) -> str:
        members = {"gpsi": GPSI, "dnn": self._domain, "snssai": {"sst": 255}, "pcfFqdn": PCF}
        body = msgspec.json.encode(self._where | members)
        try:
            reply = await self._consumer.ask(BSF, "POST", _BINDINGS, [201], body)
        except (DeniedError, SkippedError, NotServedError):
            self._may_exist = False
            raise
        self._id = id_in((reply.header(b"location") or b"").decode(errors="replace"))
        if not is_id(self._id):
            raise FailedError("the answer's Location names no binding")
        return f"a binding for {self._where['ipv4Addr']}"

    async def _discover(self) -> str:
        path = f"{_BINDINGS}?{urlencode(self._where)}"
        # The dialect `early-r15` says 404 where the others say 204.
        reply = await self._consumer.ask(BSF, "GET", path, [200, 204, 404])
        if reply.status != 200:
            raise FailedError("the binding that was just registered is not found")
        with contextlib.suppress(ValueError, RecursionError):
            found = msgspec.json.decode(reply.body, type=PcfBinding)
            if (found.ip_domain, found.pcf_fqdn) == (self._domain, PCF):
                return "it is found"
        raise FailedError("the answer is not the probe's binding")

    async def _remove(self) -> str:
        """Looks in the store afterwards. A second discovery would count as a UE's miss."""
        await self._consumer.ask(BSF, "DELETE", f"{_BINDINGS}/{self._id}", [204])
        if self._bsf and (await self._bsf.search.page(self._criteria, 1, "")).items:
            raise FailedError("the binding is still stored after its removal")
        return "it is removed"

    async def _clean_up(self) -> str:
        """Removes the binding in the store itself. A registration that failed may have made it."""
        left = "a binding may be left, which a later probe removes"
        if not self._bsf:
            raise SkippedError(f"the store is not at hand, so {left}")
        try:
            removed = await _remove(self._bsf, self._criteria, 0)
        except StoreError as error:
            raise FailedError(f"the store failed ({error}), so {left}") from None
        if not removed:
            # A worker holds a registration that the store has refused, and commits it afterwards.
            raise SkippedError("it is not stored; if it comes late, a later probe removes it")
        return "removed from the store"


async def remove_leftovers(bsf: Bsf) -> str:
    """Removes the bindings that earlier probes could not. Says how many, if there were any."""
    removed = await _remove(bsf, Criteria(gpsi=GPSI, pcf=PCF), LEFTOVER_SECONDS)
    return f"removed {counted(removed, 'binding')} of earlier probes" if removed else ""


async def _remove(bsf: Bsf, wanted: Criteria, least_age: float) -> int:
    removed = 0
    async for kind, batch in bsf.search.matching(wanted, lambda _: None):
        if kind == bsf.sessions.bindings.kind.name:
            latest = now_ms() - 1000 * least_age
            due = [each for each in batch if not least_age or each.record.created < latest]
            removed += await bsf.sessions.remove_all(due, "operator")
    return removed
