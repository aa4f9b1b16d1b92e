"""A peer's Diameter connection: the capabilities exchange, the watchdog and requests sent once."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from loadtest.faults.voice.host import Connection, Host
from loadtest.rx import messages
from loadtest.rx.messages import CER, DPR, DWR, Received

SUCCESS, UNKNOWN_SESSION = 2001, 5002

Answered = Callable[[int | None], None]
"""Takes a request's result, or None if no answer has come."""

_REFUSED = 5012
_WATCHDOG_SECONDS = 3
_TICK_SECONDS = 0.2


class DiameterHost(Host, ABC):
    """A host whose name is its Diameter identity."""

    takes_one_connection = False
    patience = 10.0
    """How long it waits for an answer. This is twice the harness's `diameter.timeout`, so that nf's
    own answer to a late request always arrives."""

    @property
    def links(self) -> list["Link"]:
        """The connections that it believes it can send on."""
        return [each for each in self.sockets if isinstance(each, Link) and each.usable]

    @abstractmethod
    def serve(self, link: "Link", request: Received) -> None:
        """Handles a request of Rx."""


class Link(Connection):
    """One connection. If the host has dialled it, `replica` is the port that it dialled."""

    def __init__(self, host: DiameterHost, replica: int = 0) -> None:
        super().__init__(host)
        self.replica = replica
        self.usable = False
        self._peer = host
        self._unread = b""
        self._heard = 0.0
        self._waiting: dict[bytes, tuple[float, Answered]] = {}

    def ask(self, request: bytes, answered: Answered) -> None:
        self._waiting[request[12:16]] = self._peer.now() + self._peer.patience, answered
        self.write(request)

    def answer(self, request: Received, result: int, *more: Any) -> None:
        self.write(messages.answer(request, self._peer.name, result, *more))

    def opened(self) -> None:
        self._heard = self._peer.now()
        self._peer.spawn(self._watch())
        if self.replica:
            self.ask(self._base_request(CER, *self._offer()), self._greeted)

    def received(self, data: bytes) -> None:
        self._heard = self._peer.now()
        self._unread += data
        while self.open and 4 <= len(self._unread) >= (size := int.from_bytes(self._unread[1:4])):
            message, self._unread = Received(self._unread[:size]), self._unread[size:]
            if message.header.is_request:
                self._serve(message)
            elif waiting := self._waiting.pop(message.data[12:16], None):
                waiting[1](message.result)

    def ended(self) -> None:
        self.usable = False
        while self._waiting:
            self._waiting.popitem()[1][1](None)

    def _serve(self, request: Received) -> None:
        if request.command == CER:
            refused = self._peer.takes_one_connection and self._peer.links
            result = _REFUSED if refused else SUCCESS
            self.answer(request, result, *self._offer())
            self._greeted(result)
        elif request.command in (DWR, DPR):
            self.usable &= request.command == DWR
            self.answer(request, SUCCESS)
        else:
            self._peer.serve(self, request)

    def _greeted(self, result: int | None) -> None:
        self.usable = result == SUCCESS
        if not self.usable:
            self.close()

    async def _watch(self) -> None:
        """Gives up late requests, probes a silent connection, and ends one that stays silent."""
        probed = 0.0
        while self.open:
            now = self._peer.now()
            for number in [n for n, (due, _) in self._waiting.items() if due < now]:
                if waiting := self._waiting.pop(number, None):
                    waiting[1](None)
            if probed > self._heard:
                if now - probed > _WATCHDOG_SECONDS:
                    self.close()
            elif now - self._heard > _WATCHDOG_SECONDS:
                probed = now
                self.write(self._base_request(DWR))
            await self._peer.sleep(_TICK_SECONDS)

    def _offer(self) -> list[Any]:
        return [*messages.capabilities(), messages.avp("Origin-State-Id", self._peer.starts)]

    def _base_request(self, command: int, *members: Any) -> bytes:
        whole = [*messages.origin(self._peer.name), *members]
        return messages.request(command, whole, application=0, flags=0x80)
