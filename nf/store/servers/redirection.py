"""Sending again a command that Redis has not run: to another node, later, or with its script."""

import asyncio
from collections.abc import Callable
from typing import Any

from redis.crc import key_slot

from nf.base.tasks import overlook_failure
from nf.store.commands import SOURCES
from nf.store.errors import NotPrimaryError, OutageError, ReplyError, unsent
from nf.store.servers.pipeline import Pipeline, key_of
from nf.store.servers.topology import Topology
from nf.store.servers.url import Address
from nf.store.steps import Command

# Errors with which Redis says that it did not run the command, and that it may elsewhere or soon.
RETRYABLE = {"MOVED", "ASK", "TRYAGAIN", "NOSCRIPT", "READONLY"}


async def send_until_run(
    topology: Topology,
    pipeline_to: Callable[[Address], Pipeline],
    disconnect: Callable[[Address, str], None],
    command: Command,
    error: ReplyError | None,
) -> Any:
    """Follows redirections and reloads scripts until a node runs the command."""
    key = key_of(command)
    for attempt in range(50):
        address, code = topology.owner(key), error.code if error else ""
        if code in ("MOVED", "ASK"):
            host, _, port = str(error).split()[2].rpartition(":")
            asked = topology.slots[key_slot(key)] if topology.slots else address
            address = host or (asked or topology.primaries[0])[0], int(port)
            if code == "MOVED" and topology.slots:
                topology.slots[key_slot(key)] = address
                address = topology.owner(key)
        elif code == "NOSCRIPT":
            command = ("EVAL", SOURCES[command[1]], *command[2:])
        elif code == "READONLY" and topology.kind != "sentinel":
            # The name may lead to the new primary by now.
            disconnect(address or topology.primaries[0], "Redis is a read-only replica")
            break
        elif code:
            await asyncio.sleep(0.005 * attempt)
            address = topology.owner(key)
        while topology.switching:
            await asyncio.sleep(0.01)
            address = topology.owner(key)
        if reason := topology.why_unusable:
            raise unsent(NotPrimaryError(reason))
        if not address:
            reason = "no cluster node serves this slot, or its primary is cut off"
            raise unsent(OutageError(reason))
        pipeline = pipeline_to(address)
        if code == "ASK":
            pipeline.send(("ASKING",)).add_done_callback(overlook_failure)
        try:
            return await pipeline.send(command)
        except ReplyError as again:
            if again.code not in RETRYABLE:
                raise
            error = again
    raise OutageError(f"Redis keeps refusing the command: {error}")
