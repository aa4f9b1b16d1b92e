"""PCFs like Open5GS's, whose phones come and go, and pass their addresses on."""

from dataclasses import dataclass
from ipaddress import IPv4Address, IPv6Address
from time import monotonic
from typing import Any
from urllib.parse import urlsplit

from loadtest.faults.steady.history import Phone
from loadtest.faults.steady.sbi import Replica, at_site
from loadtest.faults.steady.stage import Stage, in_batches
from loadtest.paths import BINDINGS

_PCFS = (
    {"pcfIpEndPoints": [{"ipv4Address": "127.0.0.1", "port": 1}]},
    {
        "pcfIpEndPoints": [{"ipv4Address": "127.0.0.1", "port": 2}],
        "pcfId": "00000000-0000-4000-8000-000000000003",
    },
)
_FIRST_PHONES = 300
_NEWEST = 40
# The shares of the new sessions that take a released address, and of those that are the same UE's.
_REUSING, _RETURNING = 0.7, 0.2
# A UE that returns sooner could overtake its own DELETE on a sound network.
_RETURN_SECONDS = 0.5
# The seconds before and after the start of a fault in which a registration is most at risk.
_AT_RISK = (-1, 11)


def new_binding(number: int, dnn: str, pcf: dict[str, Any]) -> dict[str, Any]:
    return {
        "supi": f"imsi-00105{number:010}",
        "gpsi": f"msisdn-1558{number:07}",
        "ipv4Addr": str(IPv4Address("10.224.0.0") + number),
        "ipv6Prefix": f"{IPv6Address('2001:db8:8000::1') + (number << 64)}/128",
        "dnn": dnn,
        "snssai": {"sst": 1},
        **pcf,
    }


async def register(stage: Stage, replica: Replica, binding: dict[str, Any]) -> Phone:
    subject = f"of {binding['supi']} at {binding['ipv4Addr']}"
    body = binding | {"suppFeat": "2"}
    exchange, location = await stage.sbi.ask("registration", replica, subject, BINDINGS, body)
    phone = Phone(binding, exchange, location if exchange.succeeded else "")
    stage.history.exchanges.append(exchange)
    stage.history.phones.append(phone)
    return phone


@dataclass(frozen=True, slots=True)
class _Released:
    binding: dict[str, Any]
    replica: Replica
    at: float


class Sessions:
    """An address stays with its PCF, which has an instance at each site."""

    def __init__(self, stage: Stage) -> None:
        self.sought: list[Phone] = []
        """The phones whose discovery is under way. They are not released meanwhile."""
        self._stage = stage
        self._random = stage.random
        self._up: list[Phone] = []
        self._released: list[_Released] = []

    async def prepare(self) -> None:
        await in_batches(self.establish() for _ in range(_FIRST_PHONES))

    async def establish(self) -> None:
        binding, avoided = self._next_binding()
        running = self._stage.running
        replica = self._random.choice([each for each in running if each != avoided] or running)
        if (phone := await register(self._stage, replica, binding)).is_up:
            self._up.append(phone)

    async def release(self) -> None:
        """The address is free at once, whatever becomes of the DELETE."""
        stage = self._stage
        candidates = self._up[-_NEWEST:] if self._random.random() < 0.5 else self._up
        sites = {replica.site for replica in stage.running}
        free = [p for p in candidates if p.registration.site in sites and not self._stays(p)]
        if not free:
            return
        self._up.remove(phone := self._random.choice(free))
        replica = self._random.choice(at_site(stage.replicas, phone.registration.site))
        phone.released = True
        self._released.append(_Released(phone.binding, replica, monotonic()))
        if phone.location:
            path = urlsplit(phone.location).path
            phone.deletion, _ = await stage.sbi.ask("DELETE", replica, f"of {phone.supi}", path)
            stage.history.exchanges.append(phone.deletion)

    def _stays(self, phone: Phone) -> bool:
        """A release would cover up a loss. So half of the phones at risk stay to the end, and all
        of them that the victim has acknowledged.
        """
        outage, registration = self._stage.history.outage, phone.registration
        at_risk = _AT_RISK[0] < registration.sent - outage.start < _AT_RISK[1]
        chosen = int(phone.supi[-1]) < 5 or (phone.location and registration.site == outage.victim)
        return bool(at_risk and chosen) or phone in self.sought

    def _next_binding(self) -> tuple[dict[str, Any], Replica | None]:
        """Also gives the replica through which its address was released."""
        number = next(self._stage.numbers)
        fresh = new_binding(number, "internet", _PCFS[number % len(_PCFS)])
        if not self._released or self._random.random() > _REUSING:
            return fresh, None
        if self._random.random() < _RETURNING:
            away = [each for each in self._released if monotonic() - each.at > _RETURN_SECONDS]
            if away:
                self._released.remove(away[-1])
                return away[-1].binding, away[-1].replica
        last = self._released.pop()
        own = ("supi", "gpsi", "ipv6Prefix") if self._random.random() < 0.3 else ("supi", "gpsi")
        return last.binding | {name: fresh[name] for name in own}, last.replica
