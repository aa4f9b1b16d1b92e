"""Opening connections through redis-py: TLS, credentials and database."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from typing import Any

from redis.asyncio.connection import (
    AbstractConnection,
    Connection,
    SSLConnection,
    UnixDomainSocketConnection,
)
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import AuthenticationError, NoPermissionError, RedisError, ResponseError

from nf.base.errors import UserError
from nf.base.settings import read_secret
from nf.store.errors import ReplyError, StoreError
from nf.store.servers.hello import ServerIdentity, identify
from nf.store.servers.url import Address, StoreUrl, format_address
from nf.store.settings import RedisSettings

_PING_SECONDS = 5.0
_BY_NAME = {
    "sentinel": "set `sentinel resolve-hostnames yes` and `sentinel announce-hostnames yes` on the"
    " Sentinels and `replica-announce-ip NAME` on the servers",
    "cluster": "set `cluster-announce-hostname` and `cluster-preferred-endpoint-type hostname`",
    "single": "put that name in redis.url",
}


class Dialer:
    """Opens connections. Each reads its secrets and certificates anew, so renewals take effect."""

    def __init__(self, url: StoreUrl, settings: RedisSettings) -> None:
        self.timeout = settings.timeout
        self.embedded = not settings.url and not url.addresses[0][1]
        """True if the server is our own, so that nobody else can make it a replica."""
        self.directory = settings.data_path if self.embedded else None
        """Where the server keeps its files, if it is our own."""
        self.tls = url.tls
        self._url = url
        self._settings = settings

    async def connect(
        self, address: Address, *, sentinel: bool = False
    ) -> tuple[AbstractConnection, ServerIdentity]:
        with self._explaining(address, sentinel):
            connection = self._connection(address, sentinel)
            try:
                async with asyncio.timeout(self.timeout):
                    await connection.connect()  # type: ignore[no-untyped-call]
                    return connection, await identify(call, connection)
            except BaseException:
                await connection.disconnect(nowait=True)
                raise

    @contextlib.asynccontextmanager
    async def session(
        self, address: Address, *, sentinel: bool = False
    ) -> AsyncIterator[AbstractConnection]:
        """Gives the caller a connection of its own. Whatever fails on it is a StoreError."""
        connection, _ = await self.connect(address, sentinel=sentinel)
        try:
            with self._explaining(address, sentinel):
                yield connection
        finally:
            await connection.disconnect(nowait=True)

    def _connection(self, address: Address, sentinel: bool) -> AbstractConnection:
        (host, port), settings, url = address, self._settings, self._url
        options: dict[str, Any] = {
            "protocol": 2,
            # redis-py times sends with wait_for, which on Python 3.11 can swallow a cancellation.
            "socket_timeout": None,
            "socket_connect_timeout": None,
            "retry": Retry(NoBackoff(), 0),
            "driver_info": None,
        }
        if sentinel:
            options["username"] = settings.sentinel_username
            secret = settings.sentinel_password, settings.sentinel_password_file
            options["password"] = read_secret(*secret)
        else:
            options["db"] = url.db
            options["username"] = (
                read_secret(settings.username, settings.username_file) or url.username
            )
            options["password"] = (
                read_secret(settings.password, settings.password_file) or url.password
            )
        if not port:
            return UnixDomainSocketConnection(path=host, **options)
        if not url.tls:
            return Connection(host=host, port=port, **options)
        return SSLConnection(
            host=host,
            port=port,
            ssl_ca_certs=settings.ca_file or None,
            ssl_certfile=settings.cert_file or None,
            ssl_keyfile=settings.key_file or None,
            **options,
        )

    @contextlib.contextmanager
    def _explaining(self, address: Address, sentinel: bool) -> Iterator[None]:
        """Turns a failure of the connection into a StoreError that says what to put right."""
        server = f"{'Sentinel' if sentinel else 'Redis'} at {format_address(address)}"
        try:
            yield
        except AuthenticationError as error:
            raise StoreError(f"{server} {_refused_login(str(error), sentinel)}") from None
        except TimeoutError:
            raise StoreError(f"{server} gave no answer in time") from None
        except (RedisError, OSError, UserError) as error:
            reason = " ".join(str(error).split())
            if "IP address mismatch" in reason:
                by_name = _BY_NAME[
                    "single" if address in self._url.addresses else self._url.topology
                ]
                reason = (
                    f"{server} has a certificate that lacks this IP address (a mismatch): add the"
                    f" address to it, or use the name that it has: {by_name}"
                )
            raise StoreError(reason) from None


async def call(connection: AbstractConnection, *command: Any) -> Any:
    """Sends one command on a connection of `Dialer.session`, and returns the reply."""
    await connection.send_command(*command)
    try:
        return await connection.read_response()
    except ResponseError as error:
        code = "NOPERM" if isinstance(error, NoPermissionError) else "ERR"
        raise ReplyError(f"{code} {error}") from None


def _refused_login(reply: str, sentinel: bool) -> str:
    prefix = "redis.sentinel_" if sentinel else "redis."
    if "without any password configured" in reply:
        return f"has no password: leave {prefix}password out"
    if "invalid" in reply.lower():
        return f"refused the login: correct {prefix}username and {prefix}password"
    return f"needs a login: set {prefix}password, and for an ACL user {prefix}username"


async def subscribe(
    connection: AbstractConnection,
    channels: Iterable[bytes | str],
    on_message: Callable[[bytes | None], None],
    wanted: Callable[[], bool] = lambda: True,
) -> None:
    """Subscribes, and listens for as long as `wanted()` is true and the server answers.

    `on_message` gets None on subscribing, and then each message.
    """
    await connection.send_command("SUBSCRIBE", *channels)
    pinged = False
    while wanted():
        message = await connection.read_response(timeout=_PING_SECONDS)
        if message is None:
            if pinged:
                return
            await connection.send_command("PING")
        elif message[0] != b"pong":
            on_message(message[2] if message[0] == b"message" else None)
        pinged = message is None
