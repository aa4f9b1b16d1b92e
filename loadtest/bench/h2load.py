"""Driving h2load, which sends each connection through a list of URIs."""

import re
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass

USUAL = ("--clients=4", "--max-concurrent-streams=32")


@dataclass(frozen=True, slots=True)
class Run:
    seconds: float
    successes: int
    refusals: int
    """5xx answers."""

    @property
    def rate(self) -> float:
        return self.successes / self.seconds


def run(url: str, paths: Sequence[str], seconds: float, shape: Sequence[str] = USUAL) -> Run:
    with tempfile.NamedTemporaryFile("w") as uris:
        uris.write(url + "\n".join(paths) + "\n")
        uris.flush()
        command = ["h2load", f"--input-file={uris.name}", f"--duration={seconds * 1000:.0f}ms"]
        output = subprocess.check_output([*command, *shape], text=True, timeout=seconds + 60)
    codes = re.search(r"status codes: (\d+) 2xx, 0 3xx, 0 4xx, (\d+) 5xx", output)
    data = re.search(r"\((\d+)\) data", output)
    # A miss is a 2xx too, and would be quicker: the bytes show that bindings came back.
    if not (codes and data and int(codes[1]) and int(data[1]) > 100 * int(codes[1])):
        raise RuntimeError(f"h2load did not get bindings back from {url}:\n{output}")
    return Run(seconds, int(codes[1]), int(codes[2]))


def rate(url: str, paths: Sequence[str], seconds: float, shape: Sequence[str] = USUAL) -> float:
    """Requests a second, every one of which must succeed."""
    result = run(url, paths, seconds, shape)
    if result.refusals:
        raise RuntimeError(f"{url} refused {result.refusals} requests")
    return result.rate
