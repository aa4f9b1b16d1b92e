"""Runs the demonstration until Ctrl-C, and then removes its data."""

import asyncio
import contextlib
import signal
import tempfile
from pathlib import Path

import click

from loadtest.demo.core import Core
from loadtest.demo.examples import SETTINGS
from loadtest.processes import NfProcess

_MOST_HOURS = 12


@click.command()
@click.option("--ops-port", type=int, default=0, help="The console's port [default: a free one].")
@click.option("--seconds", type=float, default=_MOST_HOURS * 3600, help="End after so long.")
def main(ops_port: int, seconds: float) -> None:
    """Start a server, fill it, and play a small core around it."""
    try:
        asyncio.run(_demonstrate(ops_port, seconds))
    except RuntimeError as error:
        raise click.ClickException(str(error)) from None


async def _demonstrate(ops_port: int, seconds: float) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with contextlib.AsyncExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="nf-demo-")))
        core = await stack.enter_async_context(Core())
        (settings := directory / "nf.toml").write_text(
            SETTINGS.format(pcf_port=core.voice.pcf.port)
        )
        store = ("--data-dir", directory / "data")
        server = await asyncio.to_thread(
            NfProcess, "serve", "--config", settings, *store, "--ops-port", str(ops_port)
        )
        stack.push_async_callback(asyncio.to_thread, server.stop)
        await core.settle(server)
        traffic = asyncio.create_task(core.keep_busy())
        stack.callback(traffic.cancel)
        click.echo(
            f"The console is at {server.ops_url}/\n"
            f"The APIs are at   {server.url}\n"
            "Search the UEs page for 10.45.0.2, and start its trace.\n"
            "The Calls page shows why some calls fail, and each call's messages.\n"
            f"For the commands: export NF_REDIS__DATA_DIR={store[1]}\n"
            "Ctrl-C ends the demonstration and removes its data."
        )
        stopping = asyncio.create_task(stop.wait())
        await asyncio.wait([stopping, traffic], timeout=seconds, return_when="FIRST_COMPLETED")
        if traffic.done() and not stop.is_set():
            traffic.result()


if __name__ == "__main__":
    main()
