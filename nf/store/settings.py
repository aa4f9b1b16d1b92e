"""The `[redis]` settings: where the store is, how to log in, and how long to wait for it."""

from pathlib import Path
from typing import Annotated, Literal

from nf.base.settings import SettingsSection, about, duration
from nf.base.textfile import home_path
from nf.store.servers.url import mask_password, parse_url


class RedisSettings(SettingsSection, frozen=True):
    url: Annotated[
        str,
        about(
            "`redis://host:port/db`, `unix:///path`, `redis+sentinel://host:port,…/name/db` or"
            " `redis+cluster://host:port,…`; `rediss` in place of `redis` turns on TLS. Empty runs"
            " the embedded server."
        ),
    ] = ""
    data_dir: Annotated[str, about("Where the embedded server keeps its files.", min_length=1)] = (
        "~/.local/share/nf-cluster"
    )
    fsync: Annotated[
        Literal["everysec", "always"], about("When the embedded server syncs its log to disk.")
    ] = "everysec"
    program: Annotated[
        str,
        about(
            "The embedded server's program: a path, or a name on the `PATH` such as `redis-server`."
            " It must be Redis 7 or later, or Valkey. Empty runs the one that pip has installed."
        ),
    ] = ""
    username: Annotated[str, about("ACL user; overrides the URL's.")] = ""
    username_file: Annotated[str, about("File with the ACL user, read at each connection.")] = ""
    password: Annotated[str, about("Password; overrides the URL's.", secret=True)] = ""
    password_file: Annotated[str, about("File with the password, read at each connection.")] = ""
    sentinel_username: Annotated[str, about("ACL user of the Sentinels.")] = ""
    sentinel_password: Annotated[str, about("Password of the Sentinels.", secret=True)] = ""
    sentinel_password_file: Annotated[str, about("File with the Sentinels' password.")] = ""
    ca_file: Annotated[str, about("CA certificates to trust for Redis, besides the system's.")] = ""
    cert_file: Annotated[str, about("Client certificate for mutual TLS to Redis.")] = ""
    key_file: Annotated[str, about("Its private key, unless `cert_file` holds that too.")] = ""
    timeout: Annotated[
        float, duration("Seconds without an answer until a request gets 503.", ge=0.1, le=60)
    ] = 1.5
    wait_replicas: Annotated[
        int, about("Replicas that must hold a write before it is acknowledged.", ge=0, le=16)
    ] = 0
    max_staleness: Annotated[
        float,
        duration(
            "While a primary is away, its replica answers if it is at most this many seconds"
            " behind; 0 turns that off.",
            ge=0,
            le=3600,
        ),
    ] = 30
    patience: Annotated[
        float,
        duration(
            "Seconds for which a write's answer waits while the store is away, if its peer sends"
            " no `3gpp-Sbi-Max-Rsp-Time`.",
            ge=0,
            le=30,
        ),
    ] = 0.5
    hold: Annotated[
        float,
        duration("Seconds for which a write is kept while the store is away.", ge=1, le=86400),
    ] = 600

    def __post_init__(self) -> None:
        if self.url:
            parse_url(self.url)
        elif self.wait_replicas:
            raise ValueError("wait_replicas needs a url: the embedded server has no replica")

    @property
    def location(self) -> str:
        """The URL with its password masked, or else the embedded server's directory."""
        return mask_password(self.url) or str(self.data_path)

    @property
    def data_path(self) -> Path:
        return home_path(self.data_dir).resolve()
