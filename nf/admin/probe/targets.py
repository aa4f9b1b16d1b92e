"""Where to probe: the ports of the running replicas, or of the URLs given. No I/O."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from ipaddress import ip_address

from yarl import URL

from nf.base.errors import UserError
from nf.base.hosts import HostList, is_loopback
from nf.config import Settings
from nf.diameter.settings import PORT, TLS_PORT
from nf.http.settings import is_api_root
from nf.ops.listening import Listening
from nf.ops.replicas import Replica
from nf.rx.model import Worker
from nf.sbi.message import authority_of

_WILDCARDS = {"0.0.0.0": "127.0.0.1", "::": "::1"}
_USUAL_PORTS = {"http": 80, "https": 443, "aaa": PORT, "aaas": TLS_PORT}
_API = re.compile(r"/n(?:bsf|nef|pcf)-.*")


@dataclass(frozen=True)
class Port:
    scheme: str
    hosts: tuple[str, ...]
    """The names or addresses of one host. Any of them will do."""
    number: int
    prefix: str = ""
    names: tuple[str, ...] = ()
    """What peers may call it besides, and its certificate may therefore hold."""

    @property
    def has_tls(self) -> bool:
        return self.scheme in ("https", "aaas")


@dataclass(frozen=True)
class Target:
    """A replica or a URL. In place of a port that is not to be probed, it has the reason."""

    name: str
    sbi: Port | str | None
    diameter: Port | str | None
    ops: Port | str = ""
    replica: Replica | None = None
    is_guessed: bool = False
    """The replica is of a release that does not say where it listens."""


@dataclass(frozen=True)
class Here:
    """The host on which the probe runs."""

    name: str
    network: str
    addresses: tuple[str, ...]

    def has(self, replica: Replica) -> bool:
        if replica.listening and replica.listening.network:
            return replica.listening.network == self.network
        return replica.host == self.name


def uses_diameter_tls(settings: Settings) -> bool:
    return bool(settings.tls.cert_file) if settings.diameter.tls is None else settings.diameter.tls


def of_urls(given: Sequence[str], settings: Settings) -> list[Target]:
    """A target for each URL. Raises UserError for one that is malformed."""
    ports = dict(_parse(text, settings) for text in given)
    greets = any(port.scheme.startswith("aaa") for port in ports.values())
    unnamed = "name its port with --url aaa://HOST:PORT, or aaas:// for TLS"
    reason = None if greets else unnamed if settings.diameter.enabled else "diameter.enabled is off"
    return [
        Target(url, None, port) if port.scheme.startswith("aaa") else Target(url, port, reason)
        for url, port in ports.items()
    ]


def of_replicas(
    replicas: Sequence[Replica], workers: Sequence[Worker], settings: Settings, here: Here
) -> list[Target]:
    """A target for each replica.

    For what an older release does not say, the settings stand in, and the `workers` of Diameter.
    """
    targets = [_of_replica(replica, workers, settings, here) for replica in replicas]
    taken = {_place(each) for each in targets if not each.is_guessed}
    for index, target in enumerate(targets):
        if target.is_guessed and isinstance(target.sbi, Port):
            if _place(target) in taken:
                reason = _older(replicas[index], "the port in the settings is another replica's")
                targets[index] = Target(target.name, reason, None, replica=target.replica)
            taken.add(_place(target))
    return targets


def _place(target: Target) -> tuple[str, int] | None:
    port, replica = target.sbi, target.replica
    return (replica.host, port.number) if replica and isinstance(port, Port) else None


def _older(replica: Replica, problem: str) -> str:
    return f"nf {replica.version} does not say where it listens, and {problem}; give --url"


def _of_replica(
    replica: Replica, workers: Sequence[Worker], settings: Settings, here: Here
) -> Target:
    name, said = f"{replica.host}/{replica.pid}", replica.listening
    if not (said.sbi if said else replica.workers or not replica.notifier):
        return Target(name, "it is only a notifier, which no peer calls", None, replica=replica)
    if not (said or settings.server.port):
        return Target(name, _older(replica, "server.port is 0"), None, replica=replica)
    urls = said or _as_configured(settings, _diameter_port(replica, workers, settings))
    diameter: Port | str = "the replica does not serve Diameter"
    if urls.diameter:
        diameter = _port(urls.diameter, replica, urls, here, HostList(settings.diameter.allow))
    sbi = _port(urls.sbi, replica, urls, here)
    ops = urls.ops and _port(urls.ops, replica, urls, here)
    return Target(name, sbi, diameter, ops, replica, is_guessed=not said)


def _diameter_port(replica: Replica, workers: Sequence[Worker], settings: Settings) -> int:
    """The Diameter port of an older replica, or 0. The oldest workers name only their host."""
    for worker in workers:
        supervisor, _, port = worker.replica.rpartition(" ")
        if supervisor == f"{replica.host} {replica.pid}":
            return int(port)
    has_unnamed = any(each.host == replica.host and not each.replica for each in workers)
    return settings.diameter.port if has_unnamed else 0


def _as_configured(settings: Settings, diameter_port: int) -> Listening:
    server, diameter = settings.server, settings.diameter

    def url(scheme: str, host: str, port: int) -> str:
        return f"{scheme}://{authority_of((host or server.host).strip('[]'), port)}" if port else ""

    scheme = "aaas" if uses_diameter_tls(settings) else "aaa"
    return Listening(
        url("https" if settings.tls.cert_file else "http", "", server.port),
        url("http", settings.ops.host, settings.ops.port),
        url(scheme, diameter.host, diameter_port),
        server.api_root,
    )


def _port(
    text: str, replica: Replica, said: Listening, here: Here, allow: HostList | None = None
) -> Port | str:
    """How this host reaches a replica's port. `allow` is who may connect to it."""
    url = URL(text)
    host = url.raw_host or ""
    if is_loopback(host) and not here.has(replica):
        return f"it listens only on the loopback of {replica.host}; run nf probe there"
    hosts = [host]
    if host in _WILDCARDS:
        own = [each for each in said.addresses if host == "::" or ":" not in each]
        if here.has(replica):
            # A connection to one of our own addresses also comes from that address.
            hosts = [_WILDCARDS[host], *(["127.0.0.1"] if host == "::" else [])]
            admitted = [a for a in hosts + own if allow and allow.has_address(ip_address(a))]
            hosts = admitted[:1] or hosts
        else:
            # Many hosts have the same address on a bridge, and here that would lead to ourselves.
            hosts = [each for each in own if each not in here.addresses] or [replica.host]
    names = (*_advertised(said.api_root), replica.host, *said.addresses)
    return Port(url.scheme, tuple(hosts), url.port or 0, names=names)


def _advertised(api_root: str) -> tuple[str, ...]:
    return (URL(api_root).raw_host or "",) if api_root else ()


def _parse(text: str, settings: Settings) -> tuple[str, Port]:
    """A URL in one spelling, and its port. It may lack its scheme, or go on to an API's path."""
    scheme, has_scheme, rest = text.strip().rpartition("://")
    scheme = scheme.lower() if has_scheme else "https" if settings.tls.cert_file else "http"
    root = "http://" + _API.sub("", re.split("[?#;]", rest)[0]).rstrip("/")
    if scheme not in _USUAL_PORTS or not is_api_root(root) or {*"[]"} & {*URL(root).path}:
        examples = "http://bsf.example.org:7777, or aaa://bsf.example.org:3868 for Diameter"
        raise UserError(f"--url must look like {examples}")
    url = URL(root)
    host = _WILDCARDS.get(url.raw_host or "", url.raw_host or "")
    number = url.explicit_port or (_USUAL_PORTS[scheme] if has_scheme else settings.server.port)
    prefix = url.raw_path.rstrip("/")
    port = Port(scheme, (host,), number, prefix, _advertised(settings.server.api_root))
    return f"{scheme}://{authority_of(host, number)}{prefix}", port
