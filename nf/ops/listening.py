"""Where a replica listens, as it tells the other processes of its store."""

import msgspec

from nf.http.settings import ServerSettings


class Listening(msgspec.Struct, rename="camel"):
    """The URLs of a replica's ports. One that it does not have is empty."""

    sbi: str = ""
    ops: str = ""
    diameter: str = ""
    api_root: str = ""


def listening(server: ServerSettings, sbi: str, ops: str, diameter: str) -> Listening:
    """Describes the ports that were opened at these URLs."""
    return Listening(sbi, ops, diameter, server.api_root.rstrip("/"))
