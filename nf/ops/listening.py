"""Where a replica listens, as it tells the other processes of its store."""

import contextlib
import fcntl
import os
import socket
from ipaddress import IPv4Address, IPv6Address
from pathlib import Path

import msgspec

from nf.http.settings import ServerSettings

_SIOCGIFADDR = 0x8915
_MOST_OF_A_FAMILY = 4


class Listening(msgspec.Struct, rename="camel"):
    """The URLs of a replica's ports. One that it does not have is empty."""

    sbi: str = ""
    ops: str = ""
    diameter: str = ""
    api_root: str = ""
    addresses: tuple[str, ...] = ()
    """Its host's addresses, for a URL with a wildcard. The name of a pod resolves nowhere else."""
    network: str = ""
    """Its `network_id`."""


def listening(server: ServerSettings, sbi: str, ops: str, diameter: str) -> Listening:
    """Describes the ports that were opened at these URLs."""
    root = server.api_root.rstrip("/")
    return Listening(sbi, ops, diameter, root, own_addresses(), network_id())


def network_id() -> str:
    """A text that two processes share only if they share their loopback addresses.

    The host's name is the last resort, because clones share one and containers have their own.
    """
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.stat('/proc/self/ns/net').st_ino}"
    except OSError:
        return socket.gethostname()


def own_addresses() -> tuple[str, ...]:
    """The first addresses by which other hosts may reach this one. Only Linux tells them."""
    found: list[str] = []
    for read in (_ipv4_addresses, _ipv6_addresses):
        with contextlib.suppress(OSError):
            usable = [str(a) for a in read() if not (a.is_loopback or a.is_link_local)]
            found += usable[:_MOST_OF_A_FAMILY]
    return tuple(found)


def _ipv4_addresses() -> list[IPv4Address]:
    found = []
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as asker:
        for _, name in sorted(socket.if_nameindex()):
            with contextlib.suppress(OSError):
                answer = fcntl.ioctl(asker, _SIOCGIFADDR, os.fsencode(name).ljust(40, b"\0"))
                found.append(IPv4Address(answer[20:24]))
    return found


def _ipv6_addresses() -> list[IPv6Address]:
    rows = map(bytes.split, Path("/proc/net/if_inet6").read_bytes().splitlines())
    return [IPv6Address(int(row[0], 16)) for row in sorted(rows, key=lambda row: int(row[1], 16))]
