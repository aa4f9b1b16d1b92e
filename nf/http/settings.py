"""The settings of the HTTP server (`server`), and of its behaviour under load (`overload`)."""

import re
from typing import Annotated

from msgspec.structs import force_setattr
from yarl import URL

from nf.base.settings import SettingsSection, about, duration
from nf.sbi.message import authority_of

_API_ROOT = re.compile(r"https?://[A-Za-z0-9._~:/\[\]-]+")
_LONGEST_SITE = 64


def is_api_root(text: str) -> bool:
    try:
        return bool(_API_ROOT.fullmatch(text) and URL(text).host and URL(text).port)
    except ValueError:
        return False


class ServerSettings(SettingsSection, frozen=True):
    host: Annotated[str, about("Address to listen on.", min_length=1)] = "127.0.0.1"
    port: Annotated[
        int, about("Port for HTTP/2 and HTTP/1.1; 0 picks a free one.", ge=0, le=65535)
    ] = 7777
    workers: Annotated[int, about("Worker processes on that port.", ge=1, le=256)] = 1
    api_root: Annotated[
        str,
        about(
            "How peers reach us, as `scheme://host:port`. Empty builds each Location from the"
            " request's authority."
        ),
    ] = ""
    site: Annotated[
        str,
        about(
            "The name of this replica's site, such as its data centre, in at most 64 characters."
            " Letter case counts. Each site has its own profiles at the NRF, with this as their"
            " `locality`."
        ),
    ] = ""
    max_body_bytes: Annotated[int, about("Largest request body (413).", ge=1024)] = 1 << 20
    max_uri_bytes: Annotated[int, about("Longest path and query (414).", ge=256, le=32768)] = 8192
    max_streams: Annotated[
        int,
        about(
            "Concurrent HTTP/2 streams per connection. While a failover holds over half of them,"
            " 16 times as many are allowed, so that discoveries can still be sent.",
            ge=1,
            le=65536,
        ),
    ] = 256
    max_connections: Annotated[
        int,
        about(
            "Connections per worker. An idle one is closed to make room for a further one.", ge=1
        ),
    ] = 4096
    request_timeout: Annotated[
        float,
        duration(
            "Seconds a client may take to send a request or read a response. A slow body then gets"
            " 408, and otherwise the connection is closed.",
            gt=0,
        ),
    ] = 10
    idle_timeout: Annotated[
        float, duration("Seconds until an idle connection is closed.", gt=0)
    ] = 600
    max_connection_age: Annotated[
        float,
        duration(
            "Seconds (give or take a fifth) until a connection is ended gracefully, so that new"
            " replicas get their share; 0 for never.",
            ge=0,
        ),
    ] = 0
    shutdown_delay: Annotated[
        float, duration("Seconds to go on serving, unready, after SIGTERM.", ge=0)
    ] = 0
    drain_timeout: Annotated[
        float, duration("Seconds to wait for open requests at exit.", gt=0)
    ] = 10

    def __post_init__(self) -> None:
        if self.api_root and not is_api_root(self.api_root):
            raise ValueError("api_root must look like http://bsf.example.org:7777")
        force_setattr(self, "site", self.site.strip())
        if len(self.site) > _LONGEST_SITE or not self.site.isprintable():
            raise ValueError(
                f"site must be one line of at most {_LONGEST_SITE} visible characters or spaces,"
                " such as frankfurt-1"
            )

    def root_at(self, port: int, *, tls: bool) -> str:
        """The URL at which peers reach us: `api_root`, or else our own host and this port."""
        address = authority_of(self.host.strip("[]"), port)
        return self.api_root.rstrip("/") or f"{'https' if tls else 'http'}://{address}"


class OverloadSettings(SettingsSection, frozen=True):
    max_in_flight: Annotated[
        int,
        about(
            "Reads that a worker works on at once, and as many writes. More wait in turn. One that"
            " takes over 0.25 s gives up its place, until 16 times as many are open.",
            ge=1,
        ),
    ] = 1024
    max_waiting: Annotated[
        int,
        about(
            "Reads of default priority that may wait at a worker for each peer address, and as"
            " many writes. More get 503. A request counts once more for each 2 KiB. All addresses"
            " together may have four times as many, and beyond that 256 each.",
            ge=0,
        ),
    ] = 32768
    prompt_refusals: Annotated[
        int,
        about(
            "503s a second that a worker sends at once, since each costs a third of an answer."
            " Further ones wait about a second, which slows their senders down; 0 never waits.",
            ge=0,
        ),
    ] = 2000
    trust_sender_clock: Annotated[
        bool,
        about(
            "Count `3gpp-Sbi-Max-Rsp-Time` from `3gpp-Sbi-Sender-Timestamp`. Only for networks"
            " whose clocks all agree. Otherwise that header is believed only for as long as the"
            " worker itself was held up."
        ),
    ] = False
