"""Real Diameter peers, which run only in a network namespace of their own."""

import contextlib
import os
import signal
import subprocess
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from loadtest.bench import credentials
from loadtest.stores import wait_until

DRA = "dra.relay.test"

_INSIDE = "LOADTEST_ISOLATED"
_NAMES = "localhost pcscf.ims.test bsf.5gc.test bsf1.5gc.test bsf2.5gc.test"
# freeDiameter wants an address that is not loopback's. This one leads nowhere.
DRA_ADDRESS = "198.51.100.1"
_SETUP = f"""
PATH=$PATH:/usr/sbin:/sbin
ip link set lo up && ip address add {DRA_ADDRESS}/32 dev lo && mount --bind "$0" /etc/hosts &&
"$@"
"""
_UNSHARE = ("unshare", "--map-root-user", "--net", "--pid", "--kill-child", "--mount-proc")


def why_not_isolated() -> str:
    try:
        return run_isolated(["true"]).stderr.strip()
    except FileNotFoundError:
        return "unshare is not installed"


def run_isolated(command: Sequence[str]) -> subprocess.CompletedProcess[str]:
    """With no network but its own and a hosts file of its own. No process outlives it."""
    with tempfile.NamedTemporaryFile("w") as hosts:
        hosts.write(f"127.0.0.1 {_NAMES} {os.uname().nodename}\n")
        hosts.flush()
        return subprocess.run(
            [*_UNSHARE, "sh", "-c", _SETUP, hosts.name, *command],
            env={**os.environ, _INSIDE: "1"},
            capture_output=True,
            text=True,
        )


@contextlib.contextmanager
def running(command: Sequence[str], directory: Path) -> Iterator[Path]:
    """Gives the file with its output."""
    if _INSIDE not in os.environ:
        raise RuntimeError(f"{command[0]} runs only inside run_isolated")
    log = directory / f"{command[0]}.log"
    with log.open("w") as output:
        process = subprocess.Popen(
            command, cwd=directory, stdout=output, stderr=output, start_new_session=True
        )
    try:
        yield log
    finally:
        # Kamailio often crashes when it is asked to stop, and freeDiameter takes its time.
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextlib.contextmanager
def free_diameter(
    directory: Path, port: int, peers: Mapping[str, int], client: str, *extensions: str
) -> Iterator[Path]:
    """A relay that dials `peers`, takes `client`, and sends to the first peer by default."""
    pem, _ = credentials.certificate(directory, DRA)
    (directory / "acl.conf").write_text(f"ALLOW_IPSEC {client}\n")
    (directory / "rt.conf").write_text(f'* : "{next(iter(peers))}" += 10 ;\n')
    lines = [
        f'Identity = "{DRA}"; Realm = "relay.test"; Port = {port}; SecPort = 0;',
        f'No_SCTP; No_IPv6; ListenOn = "{DRA_ADDRESS}";',
        f'AppServThreads = 1; TcTimer = 1; TLS_Cred = "{pem}", "{pem}"; TLS_CA = "{pem}";',
        *(f'LoadExtension = "{name}.fdx";' for name in extensions),
        'LoadExtension = "rt_default.fdx" : "rt.conf"; LoadExtension = "acl_wl.fdx" : "acl.conf";',
        *(
            f'ConnectPeer = "{name}" {{ ConnectTo = "127.0.0.1"; Port = {own}; No_TLS; }};'
            for name, own in peers.items()
        ),
    ]
    (directory / "dra.conf").write_text("\n".join(lines))
    with running(["freeDiameterd", "-c", "dra.conf"], directory) as log:
        try:
            wait_until(lambda: log.read_text().count("-> 'STATE_OPEN'") >= len(peers), "its peers")
        except TimeoutError:
            raise RuntimeError(f"freeDiameter did not connect:\n{log.read_text()}") from None
        yield log
