"""Keys, certificates and access tokens, made on the spot."""

import functools
import ssl
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path

import jwt
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa

PEM = serialization.Encoding.PEM

# How editors and shells save a text file.
SAVINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "indented": lambda text: "".join(f"  {line} \n" for line in text.splitlines()).encode(),
}


def ec_key():
    return ec.generate_private_key(ec.SECP256R1())


@functools.cache
def rsa_key(bits=2048):
    return rsa.generate_private_key(65537, bits)


def public_pem(key):
    form = serialization.PublicFormat.SubjectPublicKeyInfo
    return key.public_key().public_bytes(PEM, form).decode()


def private_pem(key, passphrase=b""):
    cipher = serialization.NoEncryption()
    if passphrase:
        cipher = serialization.BestAvailableEncryption(passphrase)
    return key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, cipher).decode()


def token(key, algorithm="ES256", *, header=None, **claims):
    """Good for the BSF unless `claims` say otherwise; a claim given as None is left out."""
    usual = {"iss": "nrf", "sub": "af-1", "aud": "BSF", "scope": "nbsf-management"}
    claims = {**usual, "exp": int(time.time()) + 3600, **claims}
    claims = {name: value for name, value in claims.items() if value is not None}
    return jwt.encode(claims, key, algorithm, headers=header)


@dataclass
class Pair:
    cert: Path
    key: Path

    @property
    def settings(self):
        return {"cert_file": str(self.cert), "key_file": str(self.key)}


class Authority:
    """A CA whose files are in `directory`."""

    def __init__(self, directory, name):
        self._directory = directory
        self._name = name
        self.key = ec_key()
        self.file = directory / f"{name}-ca.pem"
        self.file.write_text(self._sign(name, self.key, 2, x509.BasicConstraints(True, None)))

    def issue(self, name, *, host="127.0.0.1", days=1):
        """Writes over the files of an earlier certificate of this name."""
        key = ec_key()
        pair = Pair(self._directory / f"{name}.pem", self._directory / f"{name}.key")
        named = x509.DNSName(host) if host.endswith(".example.org") else None
        hosts = x509.SubjectAlternativeName([named or x509.IPAddress(ip_address(host))])
        pair.key.write_text(private_pem(key))
        pair.cert.write_text(self._sign(name, key, days, hosts))
        return pair

    def client_context(self, pair=None):
        context = ssl.create_default_context(cafile=self.file)
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if pair:
            context.load_cert_chain(pair.cert, pair.key)
        return context

    def server_context(self, pair, protocol="h2"):
        """It demands a client certificate from this CA."""
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=self.file)
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        context.verify_mode = ssl.CERT_REQUIRED
        context.load_cert_chain(pair.cert, pair.key)
        context.set_alpn_protocols([protocol])
        return context

    def _sign(self, name, key, days, extension):
        subject, issuer = (x509.Name.from_rfc4514_string(f"CN={n}") for n in (name, self._name))
        now = datetime.now(UTC)
        builder = x509.CertificateBuilder(
            issuer,
            subject,
            key.public_key(),
            x509.random_serial_number(),
            now - timedelta(days=3),
            now + timedelta(days=days),
        )
        certificate = builder.add_extension(extension, False).sign(self.key, hashes.SHA256())
        return certificate.public_bytes(PEM).decode()
