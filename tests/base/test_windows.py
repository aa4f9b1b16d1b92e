import asyncio
import time

from nf.base.windows import Windows


async def test_a_slow_peer_gets_fewer_places_and_its_waiters_take_turns():
    windows = Windows(1, 2, 10)
    assert [windows.try_enter("a") for _ in range(5)] == [True] * 4 + [False]
    assert windows.try_enter("b")
    first, second, refused = (asyncio.create_task(windows.enter("a")) for _ in range(3))
    assert (await refused, windows.waiting) == (False, 2)
    for left in (3, 2, 1, 0):
        windows.leave("a", time.monotonic() - 1)
        await asyncio.sleep(0)
        assert (first.done(), second.done()) == (not left, False)
    windows.leave("a", time.monotonic() + 1)
    assert (await first, await second, windows.waiting) == (True, True, 0)


async def test_a_waiter_that_gives_up_takes_no_place():
    windows = Windows(1, 9, 0.01)
    assert all(windows.try_enter("a") for _ in range(4))
    assert not await windows.enter("a")
    windows.leave("a", time.monotonic() + 1)
    assert [windows.try_enter("a") for _ in range(2)] == [True, False]
