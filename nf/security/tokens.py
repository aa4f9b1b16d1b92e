"""Checking OAuth2 access tokens (TS 29.500 clause 6.7.3, TS 33.501 clause 13.4.1).

The `oauth2` settings are here too.
"""

from collections import OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, field
from time import monotonic, time
from typing import Annotated, Any, Literal, NoReturn, TypeVar, get_args

import jwt
import msgspec
from prometheus_client import Counter

from nf.base.settings import SettingsSection, about, duration
from nf.sbi.message import Request
from nf.sbi.problem import RETRY_AFTER, Problem, busy
from nf.sbi.routing import Api
from nf.sbi.types import matching
from nf.security.keys import Key, Reloader, load_keys

T = TypeVar("T")
Algorithm = Literal[
    "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"
]
NfType = Annotated[str, matching(r"[0-9A-Za-z_]+", "an NF type such as PCF")]

MAX_TOKEN_BYTES = 8192

_MAX_REFUSALS_KEPT = 1024
_REASONS = {
    "missing": "an access token is required",
    "malformed": f"the access token is not a signed JWT of at most {MAX_TOKEN_BYTES} bytes",
    "algorithm": "the access token's algorithm is not allowed",
    "signature": "the access token is not signed with a known key",
    "claims": "the access token lacks a valid exp, sub or scope",
    "expired": "the access token has expired",
    "early": "the access token is not valid yet",
    "issuer": "the access token is from another issuer",
    "audience": "the access token is for another audience",
    "scope": "the access token does not have this API's scope",
}

REFUSALS = Counter(
    "nf_token_refusals_total", "Requests refused for their access token, by reason.", ["reason"]
)
for _reason in (*_REASONS, "throttled", "consumer"):
    REFUSALS.labels(_reason)


class OAuth2Settings(SettingsSection, frozen=True):
    public_key_file: Annotated[
        str,
        about("The keys that sign tokens: PEM keys or certificates, or a JWKS. Turns checks on."),
    ] = ""
    algorithms: Annotated[
        tuple[Algorithm, ...], about("Signature algorithms to accept.", min_length=1)
    ] = get_args(Algorithm)
    issuer: Annotated[str, about("The `iss` that tokens must have; empty accepts any.")] = ""
    require_audience: Annotated[
        bool, about("False also accepts tokens whose `aud` is empty, as free5GC's is.")
    ] = True
    leeway: Annotated[
        float, duration("Seconds by which the issuer's clock may differ from ours.", ge=0, le=300)
    ] = 5
    cache_size: Annotated[int, about("Verified tokens that a worker remembers.", ge=1)] = 10_000
    max_failures_per_second: Annotated[
        int,
        about("Distinct bad tokens a worker checks in a second; then unseen tokens get 503.", ge=1),
    ] = 500
    reload_interval: Annotated[float, duration("Seconds between looks at the key file.", gt=0)] = 5
    fetch_tokens: Annotated[
        bool, about("Get tokens from the NRF for our own calls to it, to an NWDAF and to a PCF.")
    ] = False
    check_consumers: Annotated[
        bool, about("Let only the NF types that the specification names call each operation.")
    ] = False
    consumer_types: Annotated[
        dict[str, NfType],
        about(
            "NF types by a token's `sub`, for consumers that the NRF cannot be asked about.",
            reloadable=True,
        ),
    ] = {}  # noqa: RUF012

    def __post_init__(self) -> None:
        if self.check_consumers and not self.public_key_file:
            raise ValueError("check_consumers needs public_key_file")


@dataclass(slots=True)
class _Verified:
    """A token whose signature is good."""

    claims: Mapping[str, Any]
    expiry: float
    checked_scopes: set[str] = field(default_factory=set)
    """The scopes of the APIs for which its claims have passed the checks."""


class _RefusedError(Exception):
    """A token is refused. The argument is the reason, as a key of `_REASONS`."""


class TokenChecker:
    """Checks each request's access token. It caches the outcome, because signatures are slow."""

    def __init__(self, settings: OAuth2Settings, instance_ids: Mapping[str, str] | None) -> None:
        """`instance_ids` are our own, by NF type, or None until they are read from the store."""
        self.instance_ids = instance_ids
        self._settings = settings
        self._verified: OrderedDict[bytes, _Verified] = OrderedDict()
        self._refused: OrderedDict[bytes, str] = OrderedDict()
        self._failures = 0
        self._failures_until = 0.0
        self._renewal = Reloader("token keys", [settings.public_key_file], self._load_keys)
        self._load_keys()

    def authorize(self, request: Request, api: Api) -> None:
        """Sets `request.claims` if the token is valid for this API, and else raises a Problem."""
        header = request.headers.get(b"authorization", b"")
        token = self._verified.get(header)
        if token is None or api.scope not in token.checked_scopes or time() >= token.expiry:
            try:
                token = token or self._verify(header)
                self._check_claims(token, api)
            except _RefusedError as error:
                raise _refusal(error.args[0], request, api) from None
        request.claims = token.claims

    async def watch(self) -> NoReturn:
        await self._renewal.watch(self._settings.reload_interval)

    def _load_keys(self) -> None:
        self._keys = load_keys(self._settings.public_key_file, self._settings.algorithms)
        self._verified.clear()
        self._refused.clear()

    def _verify(self, header: bytes) -> _Verified:
        scheme, _, encoded = header.partition(b" ")
        if scheme.lower() != b"bearer":
            raise _RefusedError("missing")
        if len(encoded) > MAX_TOKEN_BYTES:
            raise _RefusedError("malformed")
        if reason := self._refused.get(header):
            raise _RefusedError(reason)
        # A signature costs as much as several requests, so a flood of bad ones is cut short.
        if monotonic() >= self._failures_until:
            self._failures, self._failures_until = 0, monotonic() + 1
        if self._failures >= self._settings.max_failures_per_second:
            REFUSALS.labels("throttled").inc()
            raise busy("too many bad access tokens are arriving")
        try:
            claims = _decode(encoded.strip(), self._keys, self._settings)
            token = _Verified(claims, claims["exp"] + self._settings.leeway)
            if time() >= token.expiry:
                raise _RefusedError("expired")
        except _RefusedError as error:
            self._failures += 1
            _remember(self._refused, header, error.args[0], _MAX_REFUSALS_KEPT)
            raise
        _remember(self._verified, header, token, self._settings.cache_size)
        return token

    def _check_claims(self, token: _Verified, api: Api) -> None:
        claims, settings = token.claims, self._settings
        if time() >= token.expiry:
            raise _RefusedError("expired")
        if time() + settings.leeway < claims.get("nbf", 0):
            raise _RefusedError("early")
        if settings.issuer and claims.get("iss") != settings.issuer:
            raise _RefusedError("issuer")
        if not self._is_for_us(claims.get("aud"), api.nf_type):
            raise _RefusedError("audience")
        if api.scope not in claims["scope"].split(" "):
            raise _RefusedError("scope")
        token.checked_scopes.add(api.scope)

    def _is_for_us(self, audience: object, nf_type: str) -> bool:
        if not audience:
            return not self._settings.require_audience
        named = audience if isinstance(audience, list) else [audience]
        if nf_type in named:
            return True
        if self.instance_ids is None:
            detail = "our instance id is not known until the store answers"
            raise Problem(503, "SYSTEM_FAILURE", detail, headers=RETRY_AFTER)
        return self.instance_ids.get(nf_type) in [str(name).lower() for name in named]


def _decode(encoded: bytes, keys: list[Key], settings: OAuth2Settings) -> dict[str, Any]:
    """Verifies a token's signature, and returns its claims. `_check_claims` checks them later."""
    try:
        header = jwt.get_unverified_header(encoded)
        if header.get("alg") not in settings.algorithms:
            raise _RefusedError("algorithm")
        for key in keys:
            if key.fits(header["alg"], header.get("kid")):
                try:
                    return _claims(jwt.api_jws.decode(encoded, key.public, [header["alg"]]))
                except jwt.InvalidSignatureError:
                    continue
    except (jwt.PyJWTError, RecursionError):
        raise _RefusedError("malformed") from None
    raise _RefusedError("signature")


class _RequiredClaims(msgspec.Struct):
    exp: float
    sub: Annotated[str, msgspec.Meta(min_length=1)]
    scope: str
    nbf: float = 0


def _claims(payload: bytes) -> dict[str, Any]:
    try:
        msgspec.json.decode(payload, type=_RequiredClaims)
        return msgspec.json.decode(payload, type=dict[str, Any])
    except (msgspec.DecodeError, UnicodeDecodeError):
        raise _RefusedError("claims") from None


def _remember(cache: OrderedDict[bytes, T], header: bytes, value: T, size: int) -> None:
    cache[header] = value
    if len(cache) > size:
        cache.popitem(last=False)


def _refusal(reason: str, request: Request, api: Api) -> Problem:
    """Counts a refusal, and returns its Problem with the challenge of RFC 6750 clause 3."""
    REFUSALS.labels(reason).inc()
    status, challenge = 401, f'Bearer realm="{request.api_root}{api.root}"'
    if reason == "scope":
        status, challenge = 403, f'{challenge}, error="insufficient_scope", scope="{api.scope}"'
    elif reason != "missing":
        challenge += ', error="invalid_token"'
    headers = ((b"www-authenticate", challenge.encode()),)
    return Problem(status, "", _REASONS[reason], headers=headers)
