"""The steps of a probe: how each is run within its time, and how it has gone."""

import asyncio
import contextlib
from collections.abc import Awaitable, Coroutine
from time import monotonic
from typing import Any, Literal

import msgspec

from nf.base.errors import UserError
from nf.diameter.message import DiameterError
from nf.http.client import ClientError
from nf.store.errors import StoreError

Outcome = Literal["ok", "failed", "skipped"]


class Step(msgspec.Struct):
    target: str
    """A replica as its host and process id, a URL, a PCF, or the store."""
    step: str
    outcome: Outcome
    detail: str
    milliseconds: float = 0


class FailedError(Exception):
    """A step has not got the answer that a peer needs."""


class DeniedError(FailedError):
    """A step lacks an access token, so it says nothing of the service."""


class SkippedError(Exception):
    """A step does not apply."""


class Checklist:
    """Runs the steps at one target, and keeps their outcomes."""

    def __init__(self, target: str, seconds: float, *, skip_denied: bool = False) -> None:
        self.target = target
        self.seconds = seconds
        self.steps: list[Step] = []
        self._skip_denied = skip_denied

    @property
    def has_failed(self) -> bool:
        return any(each.outcome == "failed" for each in self.steps)

    def note(self, step: str, outcome: Outcome, detail: str) -> None:
        self.steps.append(Step(self.target, step, outcome, detail))

    async def run(self, step: str, work: Awaitable[str]) -> bool:
        """Runs a step, whose result says what it has seen. Returns whether it has passed."""
        began = monotonic()
        outcome: Outcome = "failed"
        try:
            async with asyncio.timeout(self.seconds):
                outcome, detail = "ok", await work
        except TimeoutError:
            detail = f"no answer within {self.seconds:g} s"
        except SkippedError as error:
            outcome, detail = "skipped", str(error)
        except DeniedError as error:
            outcome, detail = "skipped" if self._skip_denied else "failed", str(error)
        except StoreError as error:
            detail = f"the store failed: {error}"
        except (FailedError, ClientError, DiameterError, UserError, OSError) as error:
            detail = str(error) or type(error).__name__
        took = round(1000 * (monotonic() - began), 1)
        self.steps.append(Step(self.target, step, outcome, detail, took))
        return outcome == "ok"


async def to_its_end(work: Coroutine[Any, Any, object]) -> None:
    """Runs work that must undo what it does. A cancellation takes effect only afterwards."""
    task = asyncio.create_task(work)
    try:
        await asyncio.shield(task)
    finally:
        while not task.done():
            with contextlib.suppress(asyncio.CancelledError):
                await asyncio.wait([task])
