"""A certificate and an access token for a benchmark. Each function also gives nf's settings."""

import time
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path

import jwt
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec, rsa
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
)

_VALID = timedelta(hours=3)


def token(directory: Path) -> tuple[str, dict[str, str]]:
    key, public = rsa.generate_private_key(65537, 2048), directory / "nrf.pem"
    public.write_bytes(
        key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
    )
    claims = {"iss": "nrf", "sub": "af", "aud": "BSF", "scope": "nbsf-management"}
    expiry = int(time.time() + _VALID.total_seconds())
    signed = jwt.encode({**claims, "exp": expiry}, key, "RS256")
    return signed, {"NF_OAUTH2__PUBLIC_KEY_FILE": str(public)}


def certificate(directory: Path, host: str = "bench") -> tuple[Path, dict[str, str]]:
    """Self-signed, for the loopback address."""
    key, path, now = (
        ec.generate_private_key(ec.SECP256R1()),
        directory / "tls.pem",
        datetime.now(UTC),
    )
    name = x509.Name.from_rfc4514_string(f"CN={host}")
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - _VALID, now + _VALID)
    names = x509.SubjectAlternativeName(
        [x509.IPAddress(ip_address("127.0.0.1")), x509.DNSName(host)]
    )
    signed = builder.add_extension(names, critical=False).sign(key, SHA256())
    private = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    path.write_bytes(signed.public_bytes(Encoding.PEM) + private)
    return path, {"NF_TLS__CERT_FILE": str(path)}
