"""An event loop in a thread, so that a benchmark that blocks can have asyncio peers."""

import asyncio
import contextlib
import threading
from collections.abc import Coroutine, Iterator
from typing import Any, TypeVar

_T = TypeVar("_T")


class Background:
    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self.entered = contextlib.AsyncExitStack()

    def run(self, work: Coroutine[Any, Any, _T]) -> _T:
        return asyncio.run_coroutine_threadsafe(work, self._loop).result()

    def enter(self, peer: contextlib.AbstractAsyncContextManager[_T]) -> _T:
        """Starts a peer, which ends when the loop does."""
        return self.run(self.entered.enter_async_context(peer))


@contextlib.contextmanager
def background() -> Iterator[Background]:
    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        loop = runner.get_loop()
        thread, peers = threading.Thread(target=loop.run_forever), Background(loop)
        thread.start()
        try:
            yield peers
        finally:
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            runner.run(peers.entered.aclose())
