"""Network partitions, made by a firewall inside a network namespace of the harness's own."""

import contextlib
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator

from loadtest.faults.outages import promoted, replicas_of
from loadtest.stores import Deployment, Server

_OUTER = "FAULTS_OUTER_NAMESPACE"
_UNSHARE = ("unshare", "--net", "--map-root-user")
_PATH = f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin"
_SECONDS = 3


def why_impossible() -> str:
    if absent := [tool for tool in ("unshare", "ip", "nft") if not shutil.which(tool, path=_PATH)]:
        return f"partitions need {', '.join(absent)} (util-linux, iproute2 and nftables)"
    trial = run(*_UNSHARE, "nft", "add", "table", "ip", "trial", check=False)
    return (
        f"partitions need a network namespace: {trial.stderr.strip()}" if trial.returncode else ""
    )


def enter_namespace() -> None:
    """Starts this program again inside one, unless that is where it is."""
    if not _inside():
        os.environ[_OUTER] = os.readlink("/proc/self/ns/net")
        os.execvp(_UNSHARE[0], [*_UNSHARE, sys.executable, *sys.orig_argv[1:]])
    run("ip", "link", "set", "lo", "up")


def require_namespace() -> None:
    if not _inside():
        raise RuntimeError("the network is changed only inside the harness's own namespace")


def cut_replicas(redis: Deployment, primary: Server) -> None:
    """The primary and its replicas lose each other. Everybody else reaches both."""
    with partition([primary.host], (r.host for r in replicas_of(redis, primary))):
        time.sleep(2 * _SECONDS)


@contextlib.contextmanager
def primary_cut_off(redis: Deployment, primary: Server) -> Iterator[None]:
    """The primary and the first Sentinel lose the other servers, which fail over."""
    heirs, minority = replicas_of(redis, primary), [primary, *redis.sentinels[:1]]
    rest = (server for server in (*redis.servers, *redis.sentinels) if server not in minority)
    with partition((server.host for server in minority), (server.host for server in rest)):
        promoted(heirs)
        time.sleep(_SECONDS)
        yield


def cut_nf(redis: Deployment) -> None:
    with partition(["127.0.0.1"], (server.host for server in (*redis.servers, *redis.sentinels))):
        time.sleep(_SECONDS)


@contextlib.contextmanager
def partition(ours: Iterable[str], theirs: Iterable[str]) -> Iterator[None]:
    """Packets between the two sides vanish, and their senders are not told."""
    require_namespace()
    one, other = ", ".join(ours), ", ".join(theirs)
    rules = f"""table ip partition {{ chain arriving {{
        type filter hook prerouting priority 0;
        ip saddr {{ {one} }} ip daddr {{ {other} }} drop
        ip saddr {{ {other} }} ip daddr {{ {one} }} drop
    }}; }}"""
    run("nft", rules)
    try:
        yield
    finally:
        run("nft", "delete", "table", "ip", "partition")


def _inside() -> bool:
    return _OUTER in os.environ and os.environ[_OUTER] != os.readlink("/proc/self/ns/net")


def run(*command: str, check: bool = True) -> subprocess.CompletedProcess[str]:
    environment = {**os.environ, "PATH": _PATH}
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=check)
