"""SMFs that fetch PFDs, and SMFs that are notified of an AF's changes."""

import json
import random
import secrets
from typing import Any

from gevent.event import Event
from gevent.server import StreamServer
from locust import task

from loadtest.paths import PFD, transactions_of
from loadtest.scenarios.user import CoreUser, WrongAnswerError, having
from loadtest.scenarios.wire import address_towards, take_notifications
from nf.sbi.message import authority_of

_TRANSACTIONS = transactions_of("loadtest")
_NOTIFICATION_SECONDS = 30


class PfdUser(CoreUser):
    """Also the AF of some applications of its own."""

    abstract = True

    def provision(self, count: int) -> None:
        self.pfds = {f"loadtest-{secrets.token_hex(6)}": _new_pfds() for _ in range(count)}
        body = {"pfdDatas": {name: self._data(name) for name in self.pfds}}
        self._transaction = self.create(
            "provision", _TRANSACTIONS, body, lambda made: made["pfdDatas"].keys() == {*self.pfds}
        )

    def change(self, name: str) -> None:
        self.pfds[name] = _new_pfds()
        data, path = self._data(name), f"{self._transaction}/applications/{name}"
        self.call("change PFDs", "PUT", path, data, right=having(data))

    def is_current(self, application: Any) -> bool:
        pfds = {pfd["pfdId"]: pfd for pfd in application["pfds"]}
        return pfds == self.pfds[application["applicationId"]]

    def _data(self, name: str) -> dict[str, Any]:
        return {"externalAppId": name, "pfds": self.pfds[name]}


class PfdFetch(PfdUser):
    weight = 2

    def prepare(self) -> None:
        self.provision(10)

    @task(12)
    def one(self) -> None:
        name = random.choice(list(self.pfds))
        self.call(
            "fetch one",
            "GET",
            f"{PFD}/applications/{name}",
            right=lambda found: found["applicationId"] == name and self.is_current(found),
        )

    @task(4)
    def several(self) -> None:
        names = random.sample(list(self.pfds), 4)
        self._fetch("fetch several", f"?application-ids={','.join(names)}", names)

    @task
    def every(self) -> None:
        self._fetch("fetch all", "", list(self.pfds))

    @task(2)
    def unknown(self) -> None:
        self.call("fetch unknown", "GET", f"{PFD}/applications/loadtest-none", status=404)

    @task
    def update(self) -> None:
        self.change(random.choice(list(self.pfds)))

    def _fetch(self, name: str, query: str, expected: list[str]) -> None:
        def right(found: Any) -> bool:
            ours = [app for app in found if app["applicationId"] in self.pfds]
            names = sorted(app["applicationId"] for app in ours)
            return names == sorted(expected) and all(map(self.is_current, ours))

        self.call(name, "GET", f"{PFD}/applications{query}", right=right)


class PfdFanOut(PfdUser):
    def prepare(self) -> None:
        host = address_towards(self.host or "")
        self._paths = {f"/smf-{n}" for n in range(self.options.subscribers)}
        self._waiting: set[str] = set()
        self._all_told = Event()
        self._server = StreamServer(
            (host, 0), lambda link, _: take_notifications(link, self._receive)
        )
        self._server.start()
        authority = authority_of(*self._server.socket.getsockname()[:2])
        self.provision(1)
        for path in self._paths:
            subscription = {
                "notifyUri": f"http://{authority}{path}",
                "applicationIds": list(self.pfds),
            }
            body = subscription | {"supportedFeatures": "0"}
            self.create("subscribe", f"{PFD}/subscriptions", body, having(subscription))

    def on_stop(self) -> None:
        super().on_stop()
        self._server.stop()

    @task
    def fan_out(self) -> None:
        """Timed from sending the change until the last subscriber has the new PFDs."""
        self._waiting = set(self._paths)
        self._all_told.clear()
        with self.timed("notify", "fan-out"):
            self.change(*self.pfds)
            if not self._all_told.wait(_NOTIFICATION_SECONDS):
                raise WrongAnswerError("a subscriber was not told of the change")

    def _receive(self, path: str, body: bytes) -> None:
        if any("pfds" in change and self.is_current(change) for change in json.loads(body)):
            self._waiting.discard(path.removesuffix("/notify"))
            if not self._waiting:
                self._all_told.set()


def _new_pfds() -> dict[str, Any]:
    flow = f"permit out 6 from 198.51.100.{random.randrange(256)} 443 to assigned"
    return {
        "flow": {"pfdId": "flow", "flowDescriptions": [flow]},
        "name": {"pfdId": "name", "domainNames": [f"{secrets.token_hex(6)}.example.org"]},
    }
