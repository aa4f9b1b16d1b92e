"""Access tokens for our own calls: Nnrf_AccessToken (TS 29.510 clause 5.4)."""

from dataclasses import dataclass
from time import monotonic
from typing import Annotated
from urllib.parse import urlencode

import msgspec

from nf.nrf.client import NrfClient, NrfError, parse
from nf.sbi.message import Headers
from nf.sbi.types import matching

_FORM: Headers = ((b"content-type", b"application/x-www-form-urlencoded"),)
# A peer that stops taking a token early, as after a change of keys, is offered a new one this soon.
_MAX_REUSE_SECONDS = 300


class _AccessTokenRsp(msgspec.Struct):
    access_token: Annotated[str, matching(r"[A-Za-z0-9._~+/=-]+", "a token", max_length=16384)]
    expires_in: float = 60


@dataclass(frozen=True, slots=True)
class _Token:
    headers: Headers
    renewal: float
    expiry: float


class TokenFetcher:
    """Fetches access tokens as one of our NF types, and reuses each until it is due for renewal."""

    def __init__(self, client: NrfClient, own_type: str) -> None:
        self._client = client
        self._own_type = own_type
        self._tokens: dict[tuple[str, str], _Token] = {}

    async def credentials(self, nf_type: str, scope: str) -> Headers:
        token = self._tokens.get((nf_type, scope))
        if not token or monotonic() >= token.renewal:
            try:
                token = self._tokens[nf_type, scope] = await self._fetch(nf_type, scope)
            except NrfError:
                if not token or monotonic() >= token.expiry:
                    raise
        return token.headers

    def forget(self) -> None:
        self._tokens.clear()

    async def _fetch(self, nf_type: str, scope: str) -> _Token:
        form = {
            "grant_type": "client_credentials",
            "nfInstanceId": await self._client.identity.of(self._own_type),
            "nfType": self._own_type,
            "targetNfType": nf_type,
            "scope": scope,
        }
        asked, body = monotonic(), urlencode(form).encode()
        reply = await self._client.send(
            "token", self._own_type, "POST", "/oauth2/token", _FORM, body
        )
        granted = parse(reply, _AccessTokenRsp)
        return _Token(
            headers=((b"authorization", f"Bearer {granted.access_token}".encode()),),
            renewal=asked + min(granted.expires_in / 2, _MAX_REUSE_SECONDS),
            expiry=asked + granted.expires_in,
        )
