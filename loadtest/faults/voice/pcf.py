"""What the PCFs of both kinds have in common: UEs and sessions, kept only in memory."""

import random
from abc import ABC, abstractmethod
from collections.abc import Callable
from time import monotonic
from typing import Any

from loadtest.faults.voice.calls import Call, Session
from loadtest.faults.voice.host import Host
from loadtest.faults.voice.judge import Judge

# An answer comes up to so long after its request has taken effect, so that faults fall in between.
_ANSWER_SECONDS = 0.06


class Pcf(Host, ABC):
    """Keeps a session until it is told to end it, even one that it has asked to have ended."""

    def __init__(self, name: str, judge: Judge, seed: int) -> None:
        super().__init__(name)
        self.sessions: dict[str, Session] = {}
        self._judge = judge
        self._random = random.Random(f"{name} {seed}")
        self._ues: dict[str, Call] = {}
        self._names_used: set[str] = set()

    @property
    @abstractmethod
    def address(self) -> dict[str, Any]:
        """The members of a binding that lead to this PCF."""

    @abstractmethod
    async def abort(self, key: str, call: Call) -> None:
        """Asks once for the end of the session that has this key in `sessions`."""

    def attach(self, call: Call) -> None:
        self._ues[call.ue] = call

    def forget(self) -> None:
        for call in self._ues.values():
            call.cause = "the PCF restarted"
            self._judge.note(call, call.cause)
        self._ues.clear()
        self.sessions.clear()

    def _open(self, key: str, call: Call | None, *, has_media: bool = True) -> Session:
        name, reused = f"session {key} of {self.name}", key in self._names_used
        self._names_used.add(key)
        session = self.sessions[key] = Session(name, call, monotonic(), has_media, reused)
        if call:
            self._judge.note(call, f"the PCF opened {key}{'' if has_media else ' without media'}")
        return session

    def _soon(self, answer: Callable[[], None]) -> None:
        self.later(self._random.uniform(0, _ANSWER_SECONDS), answer)
