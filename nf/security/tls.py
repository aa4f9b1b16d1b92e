"""TLS: its settings, and contexts for server and client that are remade when their files change."""

import contextlib
import math
import os
import ssl
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, NoReturn

from cryptography import x509
from prometheus_client import Gauge

from nf.base.errors import UserError
from nf.base.settings import SettingsSection, about, duration
from nf.base.textfile import home_path, read_text
from nf.security.keys import Reloader

ALPN = ["h2", "http/1.1"]

# Under TLS 1.2, HTTP/2 forbids all other ciphers (RFC 9113 clause 9.2.2).
_CIPHERS = "ECDHE+AESGCM:ECDHE+CHACHA20"

EXPIRY = Gauge(
    "nf_tls_certificate_expiry_timestamp_seconds",
    "When the server or client certificate in use expires, or the first in its chain does.",
    ["role"],
)


class TlsSettings(SettingsSection, frozen=True):
    cert_file: Annotated[str, about("Server certificate chain (PEM); turns TLS on.")] = ""
    key_file: Annotated[str, about("Its private key, unless `cert_file` holds that too.")] = ""
    client_ca_file: Annotated[
        str, about("CAs that sign our clients' certificates; turns mutual TLS on.")
    ] = ""
    ca_file: Annotated[str, about("CAs to trust in outbound calls, in place of the system's.")] = ""
    client_cert_file: Annotated[
        str, about("Certificate to present in outbound calls; empty uses `cert_file`.")
    ] = ""
    client_key_file: Annotated[str, about("The private key of `client_cert_file`.")] = ""
    reload_interval: Annotated[float, duration("Seconds between looks at these files.", gt=0)] = 5

    def __post_init__(self) -> None:
        if (self.key_file or self.client_ca_file) and not self.cert_file:
            raise ValueError("key_file and client_ca_file need cert_file")
        if self.client_key_file and not self.client_cert_file:
            raise ValueError("client_key_file needs client_cert_file")


class Certificates:
    """The TLS contexts of this process. `watch` keeps them up to date with their files."""

    def __init__(self, settings: TlsSettings) -> None:
        self._settings = settings
        self._client_cas = ""
        self._client_cas_changed = 0.0
        self._lacks_system_cas = True
        files = [getattr(settings, n) for n in settings.__struct_fields__ if n.endswith("_file")]
        self._renewal = Reloader("certificates", files, self._load)
        self._load()

    def server_context(self) -> ssl.SSLContext | None:
        """The context to listen with, or None without a server certificate.

        It moves each handshake to the newest context, so renewed certificates take effect.
        """
        if self._server:
            self._server.sni_callback = self._use_newest
        return self._server

    def client_context(self) -> ssl.SSLContext:
        # The system's CAs take long to load, and most processes never call out over TLS.
        if self._lacks_system_cas:
            self._client.load_default_certs()
            self._lacks_system_cas = False
        return self._client

    async def watch(self) -> NoReturn:
        await self._renewal.watch(self._settings.reload_interval)

    async def refresh_gauges(self) -> None:
        for role, moment in self._expiry.items():
            EXPIRY.labels(role).set(moment)

    def _use_newest(self, session: ssl.SSLObject | ssl.SSLSocket, *_: object) -> int | None:
        """The SNI callback, which moves a handshake to the newest server context."""
        # A resumed session skips verification, and must not outlive the CA that vouched for it.
        resumed = session.session if session.session_reused else None
        if not self._server or (resumed and resumed.time <= self._client_cas_changed):
            return ssl.ALERT_DESCRIPTION_HANDSHAKE_FAILURE
        session.context = self._server
        return None

    def _load(self) -> None:
        """Makes both contexts from the files. It changes nothing unless every file is good."""
        settings, expiry, client_cas = self._settings, {}, ""
        server, client = None, _context(ssl.PROTOCOL_TLS_CLIENT)
        own = ("tls.cert_file", settings.cert_file, settings.key_file)
        if settings.cert_file:
            server = _context(ssl.PROTOCOL_TLS_SERVER)
            expiry["server"] = _load_chain(server, *own)
            if settings.client_ca_file:
                server.verify_mode = ssl.CERT_REQUIRED
                client_cas = _load_cas(server, "tls.client_ca_file", settings.client_ca_file)
                # Without tickets, only TLS 1.2 resumes, and a session refused once is forgotten.
                server.num_tickets = 0
                server.options |= ssl.OP_NO_TICKET
        if settings.client_cert_file:
            own = ("tls.client_cert_file", settings.client_cert_file, settings.client_key_file)
        if own[1]:
            expiry["client"] = _load_chain(client, *own)
        if settings.ca_file:
            _load_cas(client, "tls.ca_file", settings.ca_file)
        if self._client_cas not in ("", client_cas):
            self._client_cas_changed = time.time()
        self._server, self._client, self._expiry = server, client, expiry
        self._client_cas = client_cas
        self._lacks_system_cas = not settings.ca_file


def _context(protocol: int) -> ssl.SSLContext:
    context = ssl.SSLContext(protocol)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    context.set_ciphers(_CIPHERS)
    context.set_alpn_protocols(ALPN)
    return context


def _load_chain(context: ssl.SSLContext, setting: str, cert: str, key: str) -> float:
    """Gives a context its certificate chain and key. Returns when the chain expires."""
    key = key or cert
    with _naming_setting(setting):
        chain, secret = _read_pem(cert, "CERTIFICATE"), _read_pem(key, "PRIVATE KEY")
        if b"ENCRYPTED" in secret:
            raise ValueError(f"the key in {key} is encrypted; store it without a passphrase")
        expiry = math.inf
        for certificate in x509.load_pem_x509_certificates(chain):
            expiry = min(expiry, certificate.not_valid_after_utc.timestamp())
        with _as_file(chain, cert) as chain_file, _as_file(secret, key) as secret_file:
            try:
                context.load_cert_chain(chain_file, secret_file)
            except OSError:
                cause = "they do not belong together, or one is damaged or too weak"
                raise ValueError(f"cannot use {cert} with the key in {key}: {cause}") from None
    return expiry


def _load_cas(context: ssl.SSLContext, setting: str, path: str) -> str:
    """Makes a context trust the CAs in a file. Returns their certificates as PEM."""
    with _naming_setting(setting):
        trusted = _read_pem(path, "CERTIFICATE").decode()
        context.load_verify_locations(cadata=trusted)
    return trusted


def _read_pem(path: str, label: str) -> bytes:
    lines = [line.strip() for line in read_text(path).split("\n")]
    if not any(line.endswith(f"{label}-----") for line in lines):
        raise ValueError(f"{path} holds no {label.lower()} in PEM form")
    return "".join(f"{line}\n" for line in lines if line).encode("ascii", "ignore")


@contextlib.contextmanager
def _as_file(pem: bytes, path: str) -> Iterator[str | Path]:
    """Gives a path from which `ssl` can read `pem`, since `ssl` loads keys only from files.

    `pem` is the file at `path` as `_read_pem` returns it, without stray spaces and blank lines. The
    path given is that of a pipe, which keeps the key off the disk. If the text does not fit in the
    pipe, or the pipe has no readable path, the original file is given instead.
    """
    reader, writer = os.pipe()
    with open(reader, "rb"):
        with open(writer, "wb", buffering=0) as pipe:
            os.set_blocking(writer, False)
            fits = pipe.write(pem) == len(pem)
        piped = Path(f"/dev/fd/{reader}")
        yield piped if fits and os.access(piped, os.R_OK) else home_path(path)


@contextlib.contextmanager
def _naming_setting(setting: str) -> Iterator[None]:
    """Turns a failure in the block into a UserError that names the setting at fault."""
    try:
        yield
    except (UserError, OSError, ValueError) as error:
        raise UserError(f"{setting}: {error}") from None
