"""Key files: reading the public keys that verify access tokens, and reloading files that change.

The keys come from PEM or from a JWKS (RFC 7517). TLS uses `Reloader` for its certificates too.
"""

import asyncio
import json
import logging
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import jwt
from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from cryptography.hazmat.primitives.serialization import load_pem_public_key

from nf.base.errors import UserError
from nf.base.sources import file_version
from nf.base.textfile import home_path, read_text

_MIN_RSA_BITS = 2048  # RFC 7518 clause 3.3
_RSA = {"RS256", "RS384", "RS512", "PS256", "PS384", "PS512"}
_CURVES = {"secp256r1": {"ES256"}, "secp384r1": {"ES384"}, "secp521r1": {"ES512"}}
_PEM = re.compile(r"-----BEGIN ([A-Z0-9 ]+)-----([^-]*)-----END \1-----")
_SECRET = "it holds a private or shared key; give only the public key or a certificate"

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Key:
    """A public key, with the signature algorithms that it may verify and its JWKS key id."""

    public: Any
    algorithms: set[str]
    kid: str | None = None

    def fits(self, algorithm: str, kid: object) -> bool:
        return algorithm in self.algorithms and (not kid or not self.kid or kid == self.kid)


def load_keys(path: str, algorithms: Collection[str]) -> list[Key]:
    """The keys in a file that are for one of `algorithms`. Raises UserError."""
    text = read_text(path).strip()
    try:
        found = list(_from_jwks(text) if text.startswith("{") else _from_pem(text))
        if not found:
            raise ValueError("it holds no PEM public key, certificate or JWKS signing key")
        if not (keys := [key for key in found if key.algorithms.intersection(algorithms)]):
            raise ValueError("none of its keys is for one of oauth2.algorithms")
    except (ValueError, TypeError, RecursionError, UnsupportedAlgorithm, jwt.PyJWTError) as error:
        raise UserError(f"oauth2.public_key_file: cannot use {path}: {error}") from None
    return keys


def _from_pem(text: str) -> Iterator[Key]:
    if "PRIVATE KEY-----" in text:
        raise ValueError(_SECRET)
    blocks = _PEM.findall(text)
    if len(blocks) != text.count("-----BEGIN"):
        raise ValueError("a PEM block is cut short")
    for number, (label, body) in enumerate(blocks, 1):
        pem = f"-----BEGIN {label}-----\n{''.join(body.split())}\n-----END {label}-----".encode()
        try:
            if label == "CERTIFICATE":
                public: object = x509.load_pem_x509_certificate(pem).public_key()
            else:
                public = load_pem_public_key(pem)
        except ValueError:
            raise ValueError(f"block {number} is not a public key or a certificate") from None
        yield Key(public, _algorithms_of(public))


def _from_jwks(text: str) -> Iterator[Key]:
    document = json.loads(text)
    members = document.get("keys", [document])
    if not isinstance(members, list) or not all(isinstance(jwk, dict) for jwk in members):
        raise ValueError("`keys` must be a list of objects")
    for jwk in members:
        if "d" in jwk or "k" in jwk:
            raise ValueError(_SECRET)
        if jwk.get("use", "sig") == "sig":
            public = jwt.PyJWK(jwk).key
            possible = _algorithms_of(public)
            yield Key(public, possible & {jwk["alg"]} if "alg" in jwk else possible, jwk.get("kid"))


def _algorithms_of(public: object) -> set[str]:
    """The signature algorithms that suit a key's type. A token that names another is refused."""
    if isinstance(public, rsa.RSAPublicKey):
        if public.key_size < _MIN_RSA_BITS:
            raise ValueError(f"an RSA key has {public.key_size} bits, fewer than {_MIN_RSA_BITS}")
        return _RSA
    if isinstance(public, ec.EllipticCurvePublicKey):
        return _CURVES.get(public.curve.name, set())
    edwards = isinstance(public, ed25519.Ed25519PublicKey | ed448.Ed448PublicKey)
    return {"EdDSA"} if edwards else set()


class Reloader:
    """Calls `load` whenever one of some files has changed. If that fails, it logs a warning.

    Make it before the first load, so that a change during that load is not missed.
    """

    def __init__(self, what: str, paths: Iterable[str], load: Callable[[], None]) -> None:
        self._what = what
        self._paths = [home_path(path) for path in paths if path]
        self._load = load
        self._versions = list(map(file_version, self._paths))

    async def watch(self, interval: float) -> NoReturn:
        while True:
            await asyncio.sleep(interval)
            before, self._versions = self._versions, list(map(file_version, self._paths))
            if before == self._versions:
                continue
            try:
                self._load()
                log.info("%s reloaded", self._what)
            except UserError as error:
                log.warning("keeping the old %s", self._what, extra={"reason": str(error)})
