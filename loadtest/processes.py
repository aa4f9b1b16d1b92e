"""Real `nf` processes on loopback, for the tests and the harnesses."""

import json
import os
import subprocess
import sys
import tempfile
import urllib.request
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlsplit

from prometheus_client.parser import text_string_to_metric_families

from loadtest.stores import wait_until

NF = (sys.executable, "-m", "nf")

_FREE_PORTS = {f"NF_{section}__PORT": "0" for section in ("SERVER", "OPS", "DIAMETER")}


def clean_environment(extra: Mapping[str, str | None] | None = None) -> dict[str, str]:
    """Ours without the caller's own NF_ settings, which could name a real store.

    None in `extra` leaves a variable out.
    """
    kept = {name: value for name, value in os.environ.items() if not name.startswith("NF_")}
    return {name: value for name, value in {**kept, **(extra or {})}.items() if value is not None}


class NfProcess:
    """`nf serve` or `nf notifier`, on free ports unless told otherwise; ready once constructed.

    `launcher` is a command that runs it in its own place, as `nsenter` does.
    """

    def __init__(
        self,
        *arguments: str | Path,
        env: Mapping[str, str] | None = None,
        launcher: Sequence[str] = (),
    ) -> None:
        self._log = tempfile.NamedTemporaryFile(prefix="nf-log-")  # noqa: SIM115
        self.process = subprocess.Popen(
            [*launcher, *NF, *map(str, arguments)],
            env=clean_environment({**_FREE_PORTS, **(env or {})}),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=self._log,
        )
        try:
            wait_until(lambda: self._banner() or self.process.poll() is not None, "nf", 60)
            banner = self._banner()
            if not banner:
                raise RuntimeError(f"nf did not start:\n{self.output}")
        except BaseException:
            self.kill()
            raise
        self.url: str = banner.get("sbi", "")
        self.ops_url: str = banner["ops"]
        self.diameter_port = urlsplit(banner.get("diameter", "")).port or 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def output(self) -> str:
        return Path(self._log.name).read_text()

    @property
    def logs(self) -> list[dict[str, Any]]:
        return [json.loads(line) for line in self.output.split("\n")[:-1] if line.startswith("{")]

    @property
    def children(self) -> dict[int, str]:
        """The command line of each child, by process id."""
        listing = subprocess.check_output(["ps", "-Awwo", "pid=,ppid=,args="], text=True)
        rows = (line.split(None, 2) for line in listing.splitlines())
        return {int(pid): args for pid, parent, args in rows if int(parent) == self.process.pid}

    @property
    def workers(self) -> list[int]:
        return [pid for pid, args in self.children.items() if "nf.runtime.worker" in args]

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the samples that have this name and these labels."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"{self.ops_url}/metrics", timeout=10) as page:
            families = text_string_to_metric_families(page.read().decode())
            return sum(
                sample.value
                for family in families
                for sample in family.samples
                if sample.name == name and labels.items() <= sample.labels.items()
            )

    def stop(self) -> int:
        """SIGTERM; returns the exit status."""
        self.process.terminate()
        try:
            return self.process.wait(40)
        finally:
            self.kill()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()

    def _banner(self) -> dict[str, Any]:
        return next((line for line in self.logs if "ops" in line), {})
