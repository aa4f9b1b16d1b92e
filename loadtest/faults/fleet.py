"""Two replicas behind a balancer and two notifiers, and what can befall them.

Each method blocks until the fleet is whole again.
"""

import os
import signal
import subprocess
from collections.abc import Mapping
from urllib.parse import urlsplit

from loadtest.processes import NF, NfProcess, clean_environment
from loadtest.relay import Relay
from loadtest.stores import wait_until


class Fleet:
    def __init__(self, balancer: Relay, env: Mapping[str, str]) -> None:
        self.replicas: list[NfProcess] = []
        self.notifiers: list[NfProcess] = []
        self._balancer = balancer
        # A connection that the balancer has just taken may still be on its way to the replica.
        self.env = {"NF_SERVER__SHUTDOWN_DELAY": "0.5", **env}
        """For the processes that are started from now on."""
        self.started: dict[str, NfProcess] = {}
        """Every process that it has had, by a name of its own."""

    def start(self) -> None:
        for _ in range(2):
            self.add_replica()
            self.notifiers.append(self._run("notifier"))

    def close(self) -> None:
        for process in self.started.values():
            process.kill()

    def add_replica(self) -> None:
        self.replicas.append(self._run("serve", "--no-notifier"))
        self._route()

    def roll(self) -> None:
        """As a Deployment does: a new replica is ready before an old one gets SIGTERM."""
        for _ in range(len(self.replicas)):
            self.replace_replica()

    def replace_replica(self) -> None:
        self.add_replica()
        _stop(self._withdraw())

    def replace_notifier(self) -> None:
        self.notifiers.append(self._run("notifier"))
        _stop(self.notifiers.pop(0))

    def kill_workers(self) -> None:
        doomed = [worker for replica in self.replicas for worker in replica.workers]
        for worker in doomed:
            os.kill(worker, signal.SIGKILL)
        wait_until(
            lambda: all(
                set(replica.workers).isdisjoint(doomed) and replica.metric("nf_workers")
                for replica in self.replicas
            ),
            "new workers",
            60,
        )

    def kill_replica(self) -> None:
        self._withdraw().kill()
        self.add_replica()

    def kill_notifiers(self) -> None:
        for notifier in self.notifiers:
            notifier.kill()
        self.notifiers = [self._run("notifier") for _ in self.notifiers]

    def command(self, *arguments: str, check: bool = True) -> str:
        """Runs `nf` as the operator would, and returns what it prints."""
        environment = clean_environment(self.env)
        done = subprocess.run([*NF, *arguments], env=environment, capture_output=True, text=True)
        if check and done.returncode:
            raise RuntimeError(f"nf {arguments[0]} exited with {done.returncode}: {done.stderr}")
        return done.stdout

    def _run(self, *arguments: str) -> NfProcess:
        name = f"{arguments[0]}-{len(self.started) + 1}"
        self.started[name] = NfProcess(*arguments, env=self.env)
        return self.started[name]

    def _withdraw(self) -> NfProcess:
        oldest = self.replicas.pop(0)
        self._route()
        return oldest

    def _route(self) -> None:
        self._balancer.backends = [urlsplit(replica.url).port or 0 for replica in self.replicas]


def _stop(process: NfProcess) -> None:
    if status := process.stop():
        raise RuntimeError(f"a replica exited with status {status}")
