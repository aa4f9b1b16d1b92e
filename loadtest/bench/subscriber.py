"""An AF that subscribes to the binding events of some UEs, and counts its notifications."""

from loadtest.bench import population
from loadtest.bench.background import Background
from loadtest.bench.driver import Access, Script, run_together
from loadtest.bench.population import IN_FLIGHT, encoded, expect
from loadtest.paths import BSF_SUBSCRIPTIONS
from loadtest.stand_in import listening
from nf.sbi import message
from nf.sbi.routing import Api, Route

_EVENTS = ["PCF_PDU_SESSION_BINDING_REGISTRATION", "PCF_PDU_SESSION_BINDING_DEREGISTRATION"]


class Subscriber:
    def __init__(self, peers: Background) -> None:
        self.notifications = 0
        api = Api("bench", "/af/v1", [Route("POST", "/events", "notify", self._receive)])
        self._uri = f"{peers.enter(listening(api))}/af/v1/events"

    def subscribe(self, url: str, numbers: range, access: Access | None = None) -> None:
        """Makes one subscription for each of these UEs of the population."""

        def user(own: range) -> Script:
            for number in own:
                names = {"supi": population.ipv4(number)["supi"], "notifCorreId": str(number)}
                body = encoded({"events": _EVENTS, "notifUri": self._uri, **names})
                expect(201, (yield b"POST", BSF_SUBSCRIPTIONS.encode(), body))

        run_together(url, [user(numbers[n::IN_FLIGHT]) for n in range(IN_FLIGHT)], access=access)

    async def _receive(self, _: message.Request) -> message.Response:
        self.notifications += 1
        return message.NO_CONTENT
