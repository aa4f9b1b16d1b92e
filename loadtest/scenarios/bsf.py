"""PCFs that register sessions, and AFs that look for them."""

import random
from ipaddress import IPv4Address, IPv6Address
from typing import Any

from locust import task

from loadtest.paths import BINDINGS
from loadtest.scenarios.user import CoreUser, having

_BLOCK = 256
_DUAL_STACK, _OVERLAPPING, _UNUSED = range(40), range(40, 45), range(45, _BLOCK)
_DOMAINS = ("north", "south")


class BsfUser(CoreUser):
    """Each has a block of UEs, in address ranges that are reserved and so no real UE's."""

    abstract = True

    def ipv4(self, ue: int) -> str:
        return str(IPv4Address("240.0.0.0") + self.number * _BLOCK + ue)

    def ipv6(self, ue: int, interface: int = 0) -> str:
        return str(IPv6Address("2001:db8::") + (self.number * _BLOCK + ue << 68) + interface)

    def binding(self, ue: int, domain: str = "") -> dict[str, Any]:
        binding = {
            "supi": f"imsi-00101{self.number * _BLOCK + ue:010}",
            "ipv4Addr": self.ipv4(ue),
            "dnn": "internet",
            "snssai": {"sst": 1},
            "pcfFqdn": f"pcf-{domain or ue}.example.org",
            "pcfIpEndPoints": [{"ipv4Address": "192.0.2.1", "port": 7777}],
        }
        prefix = f"{self.ipv6(ue)}/{(64, 60)[ue % 2]}"
        return binding | ({"ipDomain": domain} if domain else {"ipv6Prefix": prefix})

    def register(self, binding: dict[str, Any]) -> str:
        return self.create("register", BINDINGS, binding, having(binding))

    def discover(self, name: str, query: str, binding: dict[str, Any]) -> None:
        self.call(f"discover {name}", "GET", f"{BINDINGS}?{query}", right=having(binding))

    def miss(self, name: str, query: str) -> None:
        self.call(f"discover {name}", "GET", f"{BINDINGS}?{query}", status=204)


class SessionChurn(BsfUser):
    weight = 3

    @task
    def session(self) -> None:
        ue, spare = random.sample(range(_BLOCK), 2)
        binding = self.binding(ue)
        path = self.register(binding)
        if random.random() < 0.25:
            patch = {"ipv4Addr": self.ipv4(spare)}
            binding |= patch
            self.call("update", "PATCH", path, patch, right=having(binding))
        query = f"ipv4Addr={binding['ipv4Addr']}"
        self.discover("IPv4", query, binding)
        self.delete("deregister", path)
        self.miss("released address", query)


class Discovery(BsfUser):
    weight = 10

    def prepare(self) -> None:
        for ue in _DUAL_STACK:
            self.register(self.binding(ue))
        for ue in _OVERLAPPING:
            for domain in _DOMAINS:
                self.register(self.binding(ue, domain))

    @task(10)
    def ipv4_hit(self) -> None:
        ue = random.choice(_DUAL_STACK)
        self.discover("IPv4", f"ipv4Addr={self.ipv4(ue)}", self.binding(ue))

    @task(4)
    def ipv6_hit(self) -> None:
        ue = random.choice(_DUAL_STACK)
        address = self.ipv6(ue, random.getrandbits(64))
        self.discover("IPv6", f"ipv6Prefix={address}/128", self.binding(ue))

    @task(2)
    def domain_hit(self) -> None:
        ue, domain = random.choice(_OVERLAPPING), random.choice(_DOMAINS)
        query = f"ipv4Addr={self.ipv4(ue)}&ipDomain={domain}"
        self.discover("IPv4 in a domain", query, self.binding(ue, domain))

    @task(2)
    def ipv4_miss(self) -> None:
        self.miss("IPv4 miss", f"ipv4Addr={self.ipv4(random.choice(_UNUSED))}")

    @task
    def ipv6_miss(self) -> None:
        self.miss("IPv6 miss", f"ipv6Prefix={self.ipv6(random.choice(_UNUSED), 1)}/128")

    @task
    def domain_left_out(self) -> None:
        path = f"{BINDINGS}?ipv4Addr={self.ipv4(random.choice(_OVERLAPPING))}"
        ambiguous = having({"cause": "MULTIPLE_BINDING_INFO_FOUND"})
        self.call("discover ambiguous", "GET", path, status=400, right=ambiguous)
