"""Asking a server for its version and role. Unlike ROLE and INFO, no ACL can forbid HELLO."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from nf.store.commands import pairs
from nf.store.errors import ReplyError

Ask = Callable[..., Awaitable[Any]]
"""Sends a command to one server, and gives the reply."""

HELLO = ("HELLO", 2)
_REPLICATION = ("INFO", "replication")


@dataclass(frozen=True, slots=True)
class ServerIdentity:
    """What a server says that it is."""

    version: str
    cluster: bool
    primary: bool
    role_command: tuple[str, str | int]
    """The command that asks for the role again. `says_primary` reads its reply."""


async def identify(ask: Ask, *server: object) -> ServerIdentity:
    """Asks a server what it is. `server` is the address or connection, if `ask` needs one."""
    try:
        reply = await ask(*server, *HELLO)
    except ReplyError as error:
        if error.code not in ("ERR", "NOPROTO"):
            raise
        # A proxy in front of a managed service may not know HELLO.
        text = await ask(*server, "INFO")
        info = parse_info(text)
        version, cluster = info.get("redis_version", ""), info.get("cluster_enabled") == "1"
        return ServerIdentity(version, cluster, says_primary(text), _REPLICATION)
    said = pairs(reply)
    version = said.get(b"version", b"").decode()
    return ServerIdentity(version, said.get(b"mode") == b"cluster", says_primary(reply), HELLO)


def says_primary(reply: object) -> bool:
    if isinstance(reply, list):
        return b"replica" not in reply
    return isinstance(reply, bytes) and b"role:slave" not in reply


def parse_info(text: bytes) -> dict[str, str]:
    return dict(line.split(":", 1) for line in text.decode().splitlines() if ":" in line)
