"""NEFs that negotiate background data transfers."""

import json
import random
import secrets
import time
from datetime import datetime
from typing import Any

from locust import task

from loadtest.paths import POLICIES
from loadtest.scenarios.user import CoreUser, location
from nf.bdt.model.rates import parse_rate
from nf.sbi.types import format_time

_HOUR = 3600
_BYTES_PER_UE = 10**6


class BdtNegotiation(CoreUser):
    @task
    def negotiate(self) -> None:
        """The API deletes no policy, so this ends by giving its capacity back."""
        start = int(time.time()) + random.randint(_HOUR, 7 * 24 * _HOUR)
        stop, ues = start + random.randint(2, 12) * _HOUR, random.randint(1, 100)
        request = {
            "aspId": f"loadtest-{secrets.token_hex(6)}",
            "desTimeInt": {"startTime": format_time(start), "stopTime": format_time(stop)},
            "numOfUes": ues,
            "volPerUe": {"downlinkVolume": _BYTES_PER_UE},
            "suppFeat": "5",
        }

        def suits(offer: Any) -> bool:
            window = offer["recTimeInt"]
            begin = datetime.fromisoformat(window["startTime"]).timestamp()
            end = datetime.fromisoformat(window["stopTime"]).timestamp()
            bits = parse_rate(offer["maxBitRateDl"]) * (end - begin)
            return start <= begin < end <= stop and bits >= 8 * ues * _BYTES_PER_UE

        created = self.call(
            "create policy",
            "POST",
            POLICIES,
            request,
            status=201,
            right=lambda policy: _offers(policy) and all(map(suits, _offers(policy))),
        )
        path = location(created)
        chosen = random.choice(_offers(json.loads(created.body)))["transPolicyId"]
        self._select("select policy", path, chosen)
        self.call("read policy", "GET", path, right=lambda policy: _selected(policy) == chosen)
        self._select("release policy", path, 0)

    def _select(self, name: str, path: str, chosen: int) -> None:
        patch = {"bdtPolData": {"selTransPolicyId": chosen}}
        self.call(name, "PATCH", path, patch, right=lambda policy: _selected(policy) == chosen)


def _offers(policy: Any) -> Any:
    return policy["bdtPolData"]["transfPolicies"]


def _selected(policy: Any) -> Any:
    return policy["bdtPolData"].get("selTransPolicyId", 0)
