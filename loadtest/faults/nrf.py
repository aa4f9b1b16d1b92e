"""An NRF that only keeps the profiles, for their `recoveryTime`."""

import contextlib
import json

from loadtest.stand_in import listening
from nf.sbi.message import JSON_PATCH, NO_CONTENT, Request, Response, json_response
from nf.sbi.routing import Api, Route


class Nrf:
    def __init__(self) -> None:
        self.recovery_times: dict[str, str | None] = {}
        """By NF type."""

    def listening(self) -> contextlib.AbstractAsyncContextManager[str]:
        one = "/nf-instances/{id}"
        routes = [
            Route("PUT", one, "register", self._register),
            Route("PATCH", one, "heartbeat", self._heartbeat, (JSON_PATCH,)),
        ]
        return listening(Api("nrf", "/nnrf-nfm/v1", routes))

    async def _register(self, request: Request) -> Response:
        profile = json.loads(request.body)
        self.recovery_times[profile["nfType"]] = profile.get("recoveryTime")
        return json_response(profile, 201)

    async def _heartbeat(self, request: Request) -> Response:
        return NO_CONTENT
