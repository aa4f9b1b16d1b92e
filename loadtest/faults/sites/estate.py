"""The servers of the sites, and what can befall a site. Each fault blocks until it is over."""

import contextlib
import os
import signal
import time
from collections.abc import Mapping, Sequence

from loadtest.faults import outages
from loadtest.faults.sites import network
from loadtest.faults.sites.network import Site
from loadtest.faults.steady.history import Outage
from loadtest.faults.steady.sbi import Replica
from loadtest.processes import NfProcess
from loadtest.stores import Deployment, Server

# A replica keeps its ports when it starts again.
_PORTS = {"NF_SERVER__PORT": "7777", "NF_OPS__PORT": "7778", "NF_DIAMETER__PORT": "3868"}
# Longer than any peer waits, and than the Sentinels do.
_AWAY_SECONDS = 11
_AFTER_PROMOTION_SECONDS = 4


class Estate:
    """`{site}` in a value of `env` stands for the name of the replica's site."""

    def __init__(self, sites: Sequence[Site], redis: Deployment, env: Mapping[str, str]) -> None:
        self.started: dict[str, NfProcess] = {}
        """Every process of nf that it has had, by a name of its own."""
        self._sites = sites
        self._redis = redis
        self._env = env
        self._running: dict[Site, NfProcess] = {}

    def start(self) -> None:
        for site in self._sites:
            self._start_nf(site)

    def close(self) -> None:
        for process in self.started.values():
            process.kill()

    @property
    def replicas(self) -> list[Replica]:
        return [
            Replica(f"site {site.name}", site.name, nf.url, nf.ops_url, nf.diameter_port)
            for site, nf in self._running.items()
        ]

    @property
    def primarys_site(self) -> Site:
        return self._site_of(self._redis.primaries[0])

    def lose(self, site: Site, outage: Outage, *, silently: bool) -> None:
        """Kills all of a site's servers, and starts them again with their files.

        If that happens `silently`, as in a power cut, no other site hears a connection end.
        """
        server, sentinel = self._servers_of(site)
        nf, had_primary = self._running[site], server.is_primary
        children = list(nf.children)
        outage.mark(f"{'went silent' if silently else 'killed'}{_with_primary(had_primary)}")
        outage.victim_is_down = True
        with network.cut_off(site, self._sites) if silently else contextlib.nullcontext():
            for process in (nf, server, sentinel):
                process.kill()
            for child in children:
                with contextlib.suppress(ProcessLookupError):
                    os.kill(child, signal.SIGKILL)
            primary = self._stay_away(server, outage, had_primary)
        outage.mark("starting")
        sentinel.start()
        outages.rejoin(self._redis, server, primary)
        self._start_nf(site)
        outages.wait_until_whole(self._redis)

    def cut(self, site: Site, outage: Outage) -> None:
        server, _ = self._servers_of(site)
        had_primary = server.is_primary
        outage.mark(f"cut off{_with_primary(had_primary)}")
        with network.cut_off(site, self._sites):
            self._stay_away(server, outage, had_primary)
        outage.mark("healed")
        outages.wait_until_whole(self._redis)

    def _stay_away(self, away: Server, outage: Outage, had_primary: bool) -> Server:
        """Returns the primary of the other sites."""
        primary = outages.promoted([each for each in self._redis.servers if each is not away])
        if had_primary:
            outage.mark(f"site {self._site_of(primary).name} promoted")
            time.sleep(_AFTER_PROMOTION_SECONDS)
        time.sleep(max(0, outage.start + _AWAY_SECONDS - time.monotonic()))
        return primary

    def _start_nf(self, site: Site) -> None:
        host = site.machine.host
        env = {
            **_PORTS,
            "NF_SERVER__HOST": host,
            "NF_OPS__HOST": host,
            "NF_SERVER__API_ROOT": f"http://{host}:{_PORTS['NF_SERVER__PORT']}",
            **{name: value.replace("{site}", site.name) for name, value in self._env.items()},
        }
        name = f"site-{site.name}-{len(self.started) + 1}"
        self.started[name] = NfProcess("serve", env=env, launcher=site.machine.launcher)
        self._running[site] = self.started[name]

    def _servers_of(self, site: Site) -> list[Server]:
        servers = (*self._redis.servers, *self._redis.sentinels)
        return [server for server in servers if server.host == site.machine.host]

    def _site_of(self, server: Server) -> Site:
        return next(site for site in self._sites if site.machine.host == server.host)


def _with_primary(had_primary: bool) -> str:
    return " with the primary" if had_primary else ""
