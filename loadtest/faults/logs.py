"""Keeps what helps to understand a run's findings."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from loadtest.faults.steady.history import History
from loadtest.processes import NfProcess
from loadtest.stores import Deployment


def keep(
    directory: Path,
    processes: Mapping[str, NfProcess],
    redis: Deployment,
    histories: Iterable[History],
) -> None:
    """Writes the log of each process, and each trial's requests in the order of their sending."""
    directory.mkdir(parents=True, exist_ok=True)
    for name, process in processes.items():
        (directory / f"{name}.log").write_text(process.output)
    for kind, servers in (("redis", redis.servers), ("sentinel", redis.sentinels)):
        for server in servers:
            log = (server.directory / "server.log").read_bytes()
            (directory / f"{kind}-{server.host}-{server.port}.log").write_bytes(log)
    for number, history in enumerate(histories, 1):
        exchanges = sorted(history.exchanges, key=lambda exchange: exchange.sent)
        text = "".join(f"{history.outage.describe(exchange)}\n" for exchange in exchanges)
        (directory / f"requests-{number}.log").write_text(text)
