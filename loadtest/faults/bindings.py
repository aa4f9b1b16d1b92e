"""PCFs that register, move and deregister sessions."""

from ipaddress import IPv4Address, IPv6Address
from typing import Any

from loadtest.faults.workload import Resource, Workload
from loadtest.paths import BINDINGS

WATCHED = [f"imsi-00102{n:010}" for n in range(16)]
"""The UEs that have a subscriber. Every tenth session is one of theirs."""


class Bindings(Workload):
    """A session has one IPv6 prefix and two IPv4 addresses to move between. No other has them."""

    noun = "binding"

    async def create(self, resource: Resource) -> None:
        n = resource.number
        body = {
            "supi": f"imsi-00101{n:010}" if n % 10 else WATCHED[n // 10 % len(WATCHED)],
            "gpsi": f"msisdn-1555{n:07}",
            "dnn": "internet",
            "snssai": {"sst": 1},
            "pcfFqdn": f"session-{n}.example.org",
            "pcfId": f"{n % 3:08}-0000-4000-8000-000000000000",
        }
        if n % 4:
            body["ipv4Addr"] = _ipv4(n)[0]
        if n % 2 == 0:
            body["ipv6Prefix"] = f"{_ipv6(n)}/{(56, 60, 64)[n % 3]}"
        await self._write(resource, body, "POST", BINDINGS, body)

    async def change(self, resource: Resource) -> None:
        (body,) = resource.possible
        if self._random.random() < 0.6:
            await self._write(resource, None, "DELETE", resource.location)
        else:
            first, second = _ipv4(resource.number)
            patch = {"ipv4Addr": second if body.get("ipv4Addr") == first else first}
            await self._write(resource, body | patch, "PATCH", resource.location, patch)

    async def observe(self, resource: Resource) -> Any:
        """The binding, if just its own addresses lead to it; or else what each address leads to."""
        ipv6 = f"ipv6Prefix={_ipv6(resource.number)}1/128"
        answers = {}
        for query in (*(f"ipv4Addr={address}" for address in _ipv4(resource.number)), ipv6):
            answer = await self._caller.call("GET", f"{BINDINGS}?{query}")
            if answer.status != 204:
                answers[query] = answer.json
        for body in filter(None, resource.possible):
            own = [f"ipv4Addr={body['ipv4Addr']}"] if "ipv4Addr" in body else []
            own += [ipv6] if "ipv6Prefix" in body else []
            if answers == dict.fromkeys(own, body):
                return body
        return answers or None


def _ipv4(number: int) -> list[str]:
    return [str(IPv4Address("10.0.0.0") + 2 * number + which) for which in (0, 1)]


def _ipv6(number: int) -> str:
    return str(IPv6Address("2001:db8:1000::") + (number << 72))
