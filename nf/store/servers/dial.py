"""Opening connections through redis-py: TLS, credentials and database."""

import asyncio
from typing import Any

from redis.asyncio import Redis
from redis.asyncio.connection import (
    AbstractConnection,
    Connection,
    SSLConnection,
    UnixDomainSocketConnection,
)
from redis.asyncio.retry import Retry
from redis.asyncio.sentinel import Sentinel
from redis.backoff import NoBackoff
from redis.exceptions import RedisError

from nf.base.errors import UserError
from nf.base.settings import read_secret
from nf.store.errors import StoreError
from nf.store.servers.url import Address, StoreUrl
from nf.store.settings import RedisSettings

_SILENT = "no answer in time"


class Dialer:
    """Files are read for each connection, so renewed secrets and certificates take effect."""

    def __init__(self, url: StoreUrl, settings: RedisSettings) -> None:
        self._url = url
        self._settings = settings
        self._sentinels = list(url.addresses)

    async def connect(self, address: Address) -> AbstractConnection:
        host, port = address
        settings = self._settings
        try:
            options = {
                **self._options(),
                "db": self._url.db,
                "username": read_secret(settings.username, settings.username_file)
                or self._url.username,
                "password": read_secret(settings.password, settings.password_file)
                or self._url.password,
            }
            connection: AbstractConnection
            if not port:
                connection = UnixDomainSocketConnection(path=host, **options)
            else:
                kind = SSLConnection if self._url.tls else Connection
                connection = kind(host=host, port=port, **options)
            try:
                async with asyncio.timeout(settings.timeout):
                    await connection.connect()  # type: ignore[no-untyped-call]
            except BaseException:
                await connection.disconnect(nowait=True)
                raise
        except (RedisError, OSError, UserError) as error:
            raise StoreError(str(error) or _SILENT) from None
        return connection

    async def ask_sentinels(self) -> Address:
        """The primary's address, from the first Sentinel that knows it."""
        reason = ""
        for address in list(self._sentinels):
            try:
                return await self._ask_sentinel(address)
            except (RedisError, OSError, UserError) as error:
                reason = str(error) or _SILENT
                self._sentinels.remove(address)
                self._sentinels.append(address)
        raise StoreError(f"no Sentinel names a primary for {self._url.service}: {reason}")

    async def _ask_sentinel(self, address: Address) -> Address:
        settings = self._settings
        options = {
            **self._options(),
            "ssl": self._url.tls,
            "password": read_secret(settings.sentinel_password, settings.sentinel_password_file),
        }
        sentinel = Sentinel([address], sentinel_kwargs=options)
        client: Redis = sentinel.sentinels[0]
        async with client, asyncio.timeout(settings.timeout / 3):
            host, port = await sentinel.discover_master(self._url.service)
        return str(host), int(port)

    def _options(self) -> dict[str, Any]:
        options: dict[str, Any] = {
            "protocol": 2,
            # redis-py times sends with wait_for, which on Python 3.11 can swallow a cancellation.
            "socket_timeout": None,
            "socket_connect_timeout": None,
            "retry": Retry(NoBackoff(), 0),
            "driver_info": None,
        }
        if self._url.tls:
            options["ssl_ca_certs"] = self._settings.ca_file or None
            options["ssl_certfile"] = self._settings.cert_file or None
            options["ssl_keyfile"] = self._settings.key_file or None
        return options
