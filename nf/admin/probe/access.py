"""What the probe shows to nf's own ports: its certificate, its trust and its access tokens."""

import contextlib
import re
import ssl
from collections.abc import Sequence
from dataclasses import replace as with_members
from functools import cached_property

import jwt
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from msgspec.structs import replace

from nf.admin.probe.steps import DeniedError
from nf.admin.probe.targets import Port
from nf.base.errors import UserError
from nf.base.textfile import read_text
from nf.config import Settings
from nf.http.client import ClientError
from nf.nrf.client import NrfClient
from nf.nrf.credentials import TokenFetcher
from nf.sbi.message import Headers
from nf.security.tls import Certificates

TOKEN_ADVICE = "give a token with --token-file, or the settings of the NRF that issues them"

_PEM = re.compile(r"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", re.DOTALL)
_BEFORE_TOKEN = re.compile(r"(?:authorization:\s*)?(?:bearer\s+)?", re.IGNORECASE)


class Access:
    """The probe's credentials. A file that cannot be used raises UserError at once."""

    def __init__(
        self, settings: Settings, token_files: Sequence[str], cert_file: str, key_file: str
    ) -> None:
        """`cert_file` and `key_file`, if given, take the place of the settings' certificate."""
        if key_file and not cert_file:
            raise UserError("--client-key needs --client-cert")
        self._settings = settings
        tls = settings.tls
        if cert_file:
            tls = replace(tls, client_cert_file=cert_file, client_key_file=key_file)
        self._certificates = Certificates(tls)
        self._own = _first_certificate(tls.cert_file) if tls.cert_file else None
        self._given = {s: token for file in token_files for s, token in _tokens_in(file).items()}
        self._fetcher: TokenFetcher | None = None

    @cached_property
    def tls(self) -> ssl.SSLContext:
        """It also trusts the server's own certificate, whose CA the settings need not name."""
        context = self._certificates.client_context()
        if self._own:
            context.load_verify_locations(cadata=self._own.public_bytes(Encoding.DER))
            context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    def with_own_names(self, port: Port) -> Port:
        """A replica's port, which may also have any name that our own certificate has."""
        names: list[str] = []
        with contextlib.suppress(x509.ExtensionNotFound):
            if self._own:
                held = self._own.extensions.get_extension_for_class(x509.SubjectAlternativeName)
                names += held.value.get_values_for_type(x509.DNSName)
                names += map(str, held.value.get_values_for_type(x509.IPAddress))
        own = [name.replace("*", "nf-probe") for name in names[:1]]
        return with_members(port, names=(*own, *port.names))

    def use_nrf(self, client: NrfClient) -> None:
        """Has the NRF issue the tokens that were not given, if the settings ask for tokens."""
        settings = self._settings
        if settings.nrf.enabled and settings.oauth2.public_key_file:
            # Only a PCF may register a binding, and the NRF knows us as one for BDT.
            own_type = "PCF" if settings.bdt.enabled else "BSF" if settings.bsf.enabled else "NEF"
            self._fetcher = TokenFetcher(client, own_type)

    async def headers(self, nf_type: str, scope: str) -> Headers:
        if token := self._given.get(scope):
            return ((b"authorization", f"Bearer {token}".encode()),)
        try:
            return await self._fetcher.credentials(nf_type, scope) if self._fetcher else ()
        except ClientError as error:
            problem = f"the NRF gave no token for {scope} ({error})"
            raise DeniedError(f"{problem}; give one with --token-file") from None


def _first_certificate(file: str) -> x509.Certificate | None:
    found = _PEM.search(read_text(file))
    lines = map(str.strip, found[0].split("\n")) if found else ()
    return x509.load_pem_x509_certificate("\n".join(lines).encode()) if found else None


def _tokens_in(file: str) -> dict[str, str]:
    """The tokens of a file, which has one on each line, by each scope that they have."""
    found: dict[str, str] = {}
    for number, line in enumerate(read_text(file).split("\n"), 1):
        if token := _BEFORE_TOKEN.sub("", line.strip().strip("\"'"), count=1):
            try:
                scopes = jwt.decode(token, options={"verify_signature": False})["scope"].split()
            except (jwt.PyJWTError, KeyError, AttributeError):
                raise UserError(f"line {number} of {file} is no JWT with a scope") from None
            found |= dict.fromkeys(scopes, token)
    if not found:
        raise UserError(f"{file} holds no token")
    return found
