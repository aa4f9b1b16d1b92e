"""Matching hosts against the allow lists of the settings, and recognizing a loopback host."""

import re
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

_NAME = re.compile(r"(\*\.)?([a-z0-9_-]+\.)*[a-z0-9_-]*[a-z][a-z0-9_-]*")


class HostList:
    """An allow list of host names, `*.suffix` patterns and networks.

    Any other kind of entry raises ValueError.
    """

    def __init__(self, entries: Sequence[str]) -> None:
        self.names: list[str] = []
        self.networks: list[IPv4Network | IPv6Network] = []
        for entry in entries:
            if _NAME.fullmatch(name := entry.lower().rstrip(".")):
                self.names.append(name)
                continue
            try:
                self.networks.append(ip_network(entry, strict=False))
            except ValueError:
                raise ValueError(f"allow: {entry!r} is no host name, pattern or network") from None

    def has_name(self, host: str) -> bool:
        host = host.lower().rstrip(".")
        return any(
            host.endswith(name[1:]) if name.startswith("*") else host == name for name in self.names
        )

    def has_address(self, address: IPv4Address | IPv6Address) -> bool:
        return any(address in network for network in self.networks)


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"
