import asyncio
import contextlib
import time

from loadtest.relay import DelayingRelay


async def echo(reader, writer):
    with contextlib.closing(writer):
        while data := await reader.read(100):
            writer.write(data)


@contextlib.asynccontextmanager
async def distant_echo(round_trip):
    async with (
        await asyncio.start_server(echo, "127.0.0.1", 0) as server,
        DelayingRelay(server.sockets[0].getsockname()[1]) as relay,
    ):
        relay.round_trip = round_trip
        reader, writer = await asyncio.open_connection("127.0.0.1", relay.port)
        with contextlib.closing(writer):
            yield relay, reader, writer


async def test_pipelined_data_shares_one_delay():
    async with distant_echo(0.4) as (_, reader, writer):
        started = time.monotonic()
        for number in range(20):
            writer.write(bytes([number]))
            await asyncio.sleep(0.001)
        assert await reader.readexactly(1) == b"\0"
        assert time.monotonic() - started >= 0.4
        assert await reader.readexactly(19) == bytes(range(1, 20))
        assert time.monotonic() - started < 19 * 0.4


async def test_neither_later_data_nor_the_end_overtakes_delayed_data():
    async with distant_echo(0.2) as (relay, reader, writer):
        writer.write(b"first")
        await asyncio.sleep(0.02)
        relay.round_trip = 0
        writer.write(b" second")
        writer.write_eof()
        assert await reader.read() == b"first second"
