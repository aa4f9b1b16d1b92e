"""The network of the sites, which has no way out of the harness's own namespace.

Each site is a subnet. Its servers run in a namespace of their own, and its peers in the harness's,
at the subnet's first address. Whatever goes from one subnet to another is routed through `delay`.
"""

import contextlib
import fcntl
import itertools
import os
import shutil
import struct
import subprocess
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from loadtest.faults import partitions
from loadtest.faults.partitions import run
from loadtest.faults.sites import delay
from loadtest.stores import Machine

ROUND_TRIP_SECONDS = 0.02
ALL_SUBNETS = "10.77.0.0/16"

_NAMES = ("a", "b", "c")
_TUN, _DEVICE = "/dev/net/tun", "wan"
_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x1, 0x1000
_KERNEL_SETTINGS = {
    "ip_forward": 1,
    # It would tie a packet for a peer to its socket, and such a packet is never forwarded.
    "ip_early_demux": 0,
    "conf/all/rp_filter": 0,
    f"conf/{_DEVICE}/rp_filter": 0,
    f"conf/{_DEVICE}/accept_local": 1,
}


@dataclass(frozen=True, slots=True)
class Site:
    name: str
    subnet: str
    peers_ip: str
    machine: Machine
    """Runs its Redis server, its Sentinel and its replica of nf."""


def why_impossible() -> str:
    if not (shutil.which("nsenter") and os.access(_TUN, os.R_OK | os.W_OK)):
        return f"sites need nsenter (util-linux) and {_TUN}"
    return partitions.why_impossible()


@contextlib.contextmanager
def laid_out() -> Iterator[list[Site]]:
    """It can be done once in a namespace."""
    partitions.require_namespace()
    with contextlib.ExitStack() as stack:
        stack.enter_context(_delaying())
        sites = [stack.enter_context(_site(n, name)) for n, name in enumerate(_NAMES, 1)]
        _route_through_delay(sites)
        yield sites


def cut_off(site: Site, sites: Sequence[Site]) -> contextlib.AbstractContextManager[None]:
    return partitions.partition([site.subnet], (each.subnet for each in sites if each != site))


@contextlib.contextmanager
def _delaying() -> Iterator[None]:
    with open(_TUN, "r+b", buffering=0) as device:
        request = struct.pack("16sH22x", _DEVICE.encode(), _IFF_TUN | _IFF_NO_PI)
        fcntl.ioctl(device, _TUNSETIFF, request)
        run("ip", "link", "set", _DEVICE, "txqueuelen", "10000", "up")
        command = [
            sys.executable,
            delay.__file__,
            str(device.fileno()),
            str(ROUND_TRIP_SECONDS / 2),
        ]
        with subprocess.Popen(command, stdin=subprocess.PIPE, pass_fds=[device.fileno()]):
            yield


@contextlib.contextmanager
def _site(number: int, name: str) -> Iterator[Site]:
    """A shell holds the namespace, until its input ends with the harness."""
    command = ["unshare", "--net", "sh", "-c", "echo; read _"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        if not (holder.stdout and holder.stdout.readline()):
            raise RuntimeError("a site's namespace could not be made")
        enter = ("nsenter", f"--net=/proc/{holder.pid}/ns/net")
        subnet, peers, servers = (f"10.77.{number}.{last}" for last in ("0/24", 1, 2))
        for step in (
            f"link add name site-{name} type veth peer name lan netns {holder.pid}",
            f"address add {peers}/24 dev site-{name}",
            f"link set site-{name} up",
        ):
            run("ip", *step.split())
        for step in (
            "link set lo up",
            f"address add {servers}/24 dev lan",
            "link set lan up",
            f"route add {ALL_SUBNETS} via {peers}",
        ):
            run(*enter, "ip", *step.split())
        yield Site(name, subnet, peers, Machine(servers, enter))


def _route_through_delay(sites: Sequence[Site]) -> None:
    """The rules go before the table of local addresses, so that they hold for the peers too."""
    for name, value in _KERNEL_SETTINGS.items():
        Path("/proc/sys/net/ipv4", name).write_text(str(value))
    for step in (
        f"route add default dev {_DEVICE} table 5",
        f"rule add priority 1 iif {_DEVICE} lookup local",
        f"rule add priority 2 iif {_DEVICE} lookup main",
        *(
            f"rule add priority 3 from {one.subnet} to {other.subnet} lookup 5"
            for one, other in itertools.permutations(sites, 2)
        ),
        "rule add priority 4 lookup local",
        "rule delete priority 0",
    ):
        run("ip", *step.split())
