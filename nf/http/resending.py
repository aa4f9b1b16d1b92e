"""Choosing between the replies to a request that has been sent over two connections."""

import asyncio
from collections.abc import Callable

from nf.http.client_errors import ClientError
from nf.http.http2_client import Answered

_SPARE_SECONDS = 300.0


async def first_answer(
    original: asyncio.Future[Answered],
    copy: asyncio.Future[Answered],
    spare: Callable[[Answered], None],
) -> Answered:
    """The reply that comes first. If the other comes within five minutes, it goes to `spare`."""
    waiting = {original, copy}
    try:
        while waiting:
            _, waiting = await asyncio.wait(waiting, return_when=asyncio.FIRST_COMPLETED)
            for one, other in ((original, copy), (copy, original)):
                if _is_answered(one):
                    _pass_on(other, spare)
                    return one.result()
    except asyncio.CancelledError:
        for each in (original, copy):
            each.cancel()
            _pass_on(each, spare)
        raise
    # The peer may have acted on either, whatever kind of error the other got.
    raise ClientError("neither the request nor its copy on a new connection was answered")


def _is_answered(sent: asyncio.Future[Answered]) -> bool:
    return sent.done() and not sent.cancelled() and not sent.exception()


def _pass_on(sent: asyncio.Future[Answered], spare: Callable[[Answered], None]) -> None:
    limit = asyncio.get_running_loop().call_later(_SPARE_SECONDS, sent.cancel)

    def ended(_: object) -> None:
        limit.cancel()
        if _is_answered(sent):
            spare(sent.result())

    sent.add_done_callback(ended)
