"""The settings of Diameter and of the Rx agent (`diameter`)."""

import contextlib
import functools
import re
from ipaddress import ip_address
from typing import Annotated, Literal

import msgspec

from nf.base.hosts import HostList
from nf.base.settings import SettingsSection, about, duration
from nf.diameter import codes
from nf.diameter.message import identity

PORT, TLS_PORT = 3868, 5868

_ADDRESS = re.compile(r"(?:([A-Za-z0-9._-]+)|\[([0-9A-Fa-f:.]+)\])(?::([0-9]{1,5}))?")
_URL = re.compile(r"(https?)://([^/]+)(/[A-Za-z0-9._~/-]*)?", re.IGNORECASE)


class DiameterSettings(SettingsSection, frozen=True):
    enabled: Annotated[bool, about("Serve Diameter Rx over TCP.")] = False
    host: Annotated[str, about("Address to listen on; empty is `server.host`.")] = ""
    port: Annotated[int, about("Port to listen on; 0 picks a free one.", ge=0, le=65535)] = PORT
    origin_host: Annotated[str, about("Our Diameter identity. Required.")] = ""
    origin_realm: Annotated[
        str, about("Our realm; empty is `origin_host` without its first label.")
    ] = ""
    mode: Annotated[
        Literal["proxy", "redirect"],
        about(
            "`proxy` passes a request on to its PCF. `redirect` answers 3006 with the PCF's"
            " `aaa://` URI, which holds for the whole session. Such a session is listed for about"
            " an hour, and only its peers can end it. Kamailio follows no redirect, and"
            " freeDiameter only one to a peer that it is connected to."
        ),
    ] = "proxy"
    pcfs: Annotated[
        dict[str, str],
        about(
            "The `host:port` of each PCF, by its Diameter identity. Each worker keeps these"
            " connected, and redials within 10 seconds, or after 30 if the PCF has disconnected for"
            " another reason than a restart. Any other identity is resolved as a name, within"
            " `notifier.allow`, and dialled at port 3868, or 5868 under TLS. A dialled peer must"
            " give the expected identity, so a PCF behind another agent cannot be dialled.",
            reloadable=True,
        ),
    ] = msgspec.field(default_factory=dict)
    fallback: Annotated[
        tuple[str, ...],
        about(
            "Who is asked, in this order, for a UE that has no binding. Each entry is an identity"
            " in `diameter.pcfs`, or the URL of a PCF that has N5. A URL needs neither"
            " `diameter.n5` nor a place in `notifier.allow`. With `redirect`, only the last entry"
            " can be an identity.",
            reloadable=True,
            max_length=8,
        ),
    ] = ()
    allow: Annotated[
        tuple[str, ...],
        about(
            "Who may connect: networks for its address, and names or `*.suffix` patterns for its"
            " identity. With both kinds, both must match. Required beyond loopback.",
            reloadable=True,
        ),
    ] = ()
    tls: Annotated[
        bool | None,
        about(
            "Use TLS on every connection, from its first byte. Without this, it is on if"
            " `tls.cert_file` is set. A dialled PCF's certificate must hold its host in"
            " `diameter.pcfs`."
        ),
    ] = None
    n5: Annotated[
        bool, about("Translate to N5 the sessions whose binding has no `pcfDiamHost`.")
    ] = False
    no_binding_result: Annotated[
        int, about("The result for a UE that has no binding.", ge=3000, le=5999)
    ] = 5065
    timeout: Annotated[
        float, duration("Seconds to wait for an answer, before we answer 3002.", gt=0, le=20)
    ] = 2
    session_lifetime: Annotated[
        float,
        duration(
            "Seconds after its last AAR until a session is ended. Keep it above the longest IMS"
            " registration. A value of over a day ends a session two minutes early.",
            ge=1,
            le=1e9,
        ),
    ] = 604800
    watchdog: Annotated[
        float,
        duration(
            "Seconds of silence until a peer is probed, and again until it is dropped. While an"
            " answer is due, it is probed after a fifth of `diameter.timeout`, and is suspect"
            " after another fifth. Each of those is at least a quarter of a second.",
            ge=0.1,
        ),
    ] = 30
    max_message_bytes: Annotated[
        int,
        about(
            "Largest message. A longer request gets 5015 and ends its connection. A longer"
            " answer is dropped, and its request gets 3002.",
            ge=4096,
            le=1 << 20,
        ),
    ] = 65000
    max_in_flight: Annotated[
        int,
        about(
            "Requests that a worker works on at once. It lets in an eighth as many STRs at a time,"
            " and as many other requests. A request that waits for its peer gives its place up"
            " after a quarter of a second. Half of this number may wait for each peer.",
            ge=2,
        ),
    ] = 4096
    max_peers: Annotated[
        int,
        about(
            "Connections that a worker accepts, and as many that it dials. At the limit, one"
            " that has not yet named itself makes room, or else the new one is closed.",
            ge=1,
            le=4096,
        ),
    ] = 256

    def __post_init__(self) -> None:
        HostList(self.allow)
        self.fallback_entries()
        for name in ("origin_host", "origin_realm"):
            if (value := getattr(self, name)) and not as_identity(value):
                raise ValueError(f"{name} must be a domain name, not {value!r}")
        if self.no_binding_result == codes.REDIRECT_INDICATION:
            raise ValueError("no_binding_result cannot be 3006, which needs a PCF to name")
        if self.enabled and not self.origin_host:
            raise ValueError("enabled needs origin_host, such as bsf.5gc.example.org")

    @property
    def realm(self) -> bytes:
        host = as_identity(self.origin_host)
        return as_identity(self.origin_realm) or host.partition(b".")[2] or host

    @property
    def late_seconds(self) -> float:
        """How long a silent peer has for an answer until it is probed, and then for the probe."""
        return max(0.25, self.timeout / 5)

    @property
    def fallback_urls(self) -> list[str]:
        return [entry for entry in self.fallback_entries() if isinstance(entry, str)]

    @property
    def translates(self) -> bool:
        """Whether a new session may be translated to N5."""
        return self.n5 or bool(self.fallback_urls)

    def fallback_entries(self) -> list[bytes | str]:
        """`fallback`, with each identity as bytes and each API root as text. Raises ValueError."""
        listed = self.addresses(PORT)
        entries: list[bytes | str] = []
        for given in self.fallback:
            if self.mode == "redirect" and entries and isinstance(entries[-1], bytes):
                raise ValueError(
                    f"fallback: {given} would never be asked, since a redirect ends the search"
                )
            entry = _api_root(given) if "://" in given else as_identity(given)
            if isinstance(entry, bytes) and entry not in listed:
                raise ValueError(
                    f"fallback: {given!r} is neither an identity in diameter.pcfs nor a URL like"
                    " http://192.0.2.1:7777"
                )
            if entry in entries:
                raise ValueError(f"fallback: {given} is given twice")
            entries.append(entry)
        return entries

    def addresses(self, usual_port: int) -> dict[bytes, tuple[str, int]]:
        """The host and port of each PCF in `pcfs`, by its identity. Raises ValueError."""
        parsed: dict[bytes, tuple[str, int]] = {}
        for given, text in self.pcfs.items():
            if not (name := as_identity(given)):
                raise ValueError(f"pcfs: {given!r} is no Diameter identity")
            if name in parsed:
                raise ValueError(f"pcfs: {given} is given twice")
            if name == as_identity(self.origin_host):
                raise ValueError(f"pcfs: {given} is our own origin_host")
            if not (address := _host_and_port(text.strip(), usual_port)):
                raise ValueError(f"pcfs: {given} must be like 192.0.2.1:3868 or [2001:db8::1]:3868")
            parsed[name] = address
        return parsed


def _api_root(url: str) -> str:
    """The API root in an entry of `fallback`, which may go on to the path of N5."""
    match = _URL.fullmatch(url.strip())
    if not (match and _host_and_port(match[2], 80)):
        raise ValueError(f"fallback: {url!r} must be a URL like http://192.0.2.1:7777")
    prefix = (match[3] or "").partition("/npcf-policyauthorization")[0].rstrip("/")
    return f"{match[1]}://{match[2]}".lower() + prefix


def _host_and_port(text: str, usual_port: int) -> tuple[str, int] | None:
    match = _ADDRESS.fullmatch(text)
    if match and _is_host(host := match[1] or match[2]):
        return (host, port) if 0 < (port := int(match[3] or usual_port)) < 65536 else None
    return None


def _is_host(text: str) -> bool:
    with contextlib.suppress(ValueError):
        return bool(ip_address(text))
    return bool(as_identity(text)) and not text.replace(".", "").isdigit()


@functools.lru_cache(maxsize=1024)
def as_identity(text: str) -> bytes:
    """Text as a Diameter identity, in lower case and without a final dot. Empty if invalid."""
    return identity(text.strip().encode(errors="replace"))
