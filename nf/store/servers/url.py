"""Reading the URL that names a store, and showing it and its addresses."""

import re
from dataclasses import dataclass
from urllib.parse import unquote, urlsplit

Address = tuple[str, int]

_SCHEME = re.compile(r"(?:redis|valkey)(s?)(?:\+(sentinel|cluster))?")


@dataclass(frozen=True, slots=True)
class StoreUrl:
    topology: str
    addresses: tuple[Address, ...]
    """With port 0, the host is the path of a Unix socket."""
    tls: bool = False
    username: str = ""
    password: str = ""
    db: int = 0
    service: str = ""


def parse_url(url: str) -> StoreUrl:
    """Takes a store's URL apart. Raises ValueError, whose message never holds the password."""
    scheme, separator, rest = url.partition("://")
    rest, _, query = rest.partition("?")
    if query and not re.fullmatch(r"db=[0-9]{1,5}", query):
        raise ValueError("url takes no option but ?db=N; the others are settings of [redis]")
    db = query.removeprefix("db=") or "0"
    authority, _, path = rest.partition("/")
    login, _, hosts = authority.rpartition("@")
    username, _, password = map(unquote, login.partition(":"))
    if scheme.lower() == "unix" and path and not hosts:
        return StoreUrl("single", ((f"/{unquote(path)}", 0),), False, username, password, int(db))
    match = _SCHEME.fullmatch(scheme.lower())
    if not (separator and match):
        raise ValueError(
            "url must begin with redis://, rediss://, unix:///, redis+sentinel://"
            " or redis+cluster://"
        )
    topology = match[2] or "single"
    segments = [unquote(segment) for segment in path.split("/") if segment]
    service = ""
    if topology == "sentinel":
        if not segments:
            raise ValueError("url must name the primary: redis+sentinel://host:26379/NAME")
        service = segments.pop(0)
    db = "/".join(segments) or db
    if not re.fullmatch(r"[0-9]{1,5}", db) or (topology == "cluster" and int(db)):
        raise ValueError("url must end in a database number, which is 0 in a cluster")
    port = 26379 if topology == "sentinel" else 6379
    addresses = tuple(_address(host, port) for host in hosts.split(","))
    if topology == "single" and len(addresses) > 1:
        raise ValueError("url with several hosts must be redis+sentinel:// or redis+cluster://")
    return StoreUrl(topology, addresses, bool(match[1]), username, password, int(db), service)


def _address(text: str, default_port: int) -> Address:
    try:
        parts = urlsplit(f"//{text.strip()}")
        if parts.hostname and parts.port != 0:
            return parts.hostname, parts.port or default_port
    except ValueError:
        pass
    raise ValueError("url has a bad host or port")


def mask_password(url: str) -> str:
    return re.sub(r"(://[^:/]*:).*@", r"\1***@", url)


def format_address(address: Address) -> str:
    host, port = address
    return f"{host}:{port}" if port else host
