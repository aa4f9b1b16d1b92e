"""Opening a connection to a port that has several addresses, and perhaps several names."""

import asyncio
import os
import ssl
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from nf.admin.probe.steps import FailedError
from nf.admin.probe.targets import Port
from nf.sbi.message import authority_of

Resolve = Callable[[str], Awaitable[list[str]]]

_HEAD_START_SECONDS = 0.25
# OpenSSL's codes for a certificate that lacks the host name or the address.
_OTHER_NAME = (62, 64)


@dataclass(frozen=True)
class Stream:
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter
    address: str
    name: str
    """The name that the certificate was checked for, or without TLS the port's host."""

    def send(self, data: bytes) -> None:
        """Writes, unless the peer has hung up. The next read then says so."""
        if not self.writer.is_closing():
            self.writer.write(data)


async def dial(port: Port, resolve: Resolve, tls: ssl.SSLContext | None) -> Stream:
    """Connects to the first address that accepts, and finds a name that the certificate holds."""
    hosts = {address: host for host in port.hosts for address in await resolve(host)}
    address, reader, writer = await _connect_to_any(list(hosts), port.number)
    if not tls:
        return Stream(reader, writer, address, hosts[address])
    names = list(dict.fromkeys((hosts[address], *port.names)))
    place = authority_of(address, port.number)
    for name in names:
        if writer.is_closing():
            _, reader, writer = await _connect_to_any([address], port.number)
        try:
            await writer.start_tls(tls, server_hostname=name)
            return Stream(reader, writer, address, name)
        except BaseException as error:
            writer.close()
            if isinstance(error, ssl.SSLCertVerificationError):
                if error.verify_code in _OTHER_NAME:
                    continue
                problem = f"the certificate of {place} is refused: {error.verify_message}"
                raise FailedError(f"{problem}; tls.ca_file names the CAs to trust") from None
            if isinstance(error, OSError):
                reason = getattr(error, "reason", "") or "the connection was closed"
                raise FailedError(f"no TLS handshake with {place}: {reason}") from None
            raise
    raise FailedError(f"the certificate of {place} holds none of {', '.join(names)}")


async def _connect_to_any(
    addresses: list[str], port: int
) -> tuple[str, asyncio.StreamReader, asyncio.StreamWriter]:
    """Gives each address a head start on the next, so that a silent one holds up no other."""
    attempts: dict[asyncio.Task[tuple[asyncio.StreamReader, asyncio.StreamWriter]], str] = {}
    waiting, reasons = list(addresses), []
    try:
        while waiting or attempts:
            if waiting:
                address = waiting.pop(0)
                attempts[asyncio.create_task(asyncio.open_connection(address, port))] = address
            pause = _HEAD_START_SECONDS if waiting else None
            done, _ = await asyncio.wait(attempts, timeout=pause, return_when="FIRST_COMPLETED")
            for attempt in done:
                address = attempts.pop(attempt)
                try:
                    return address, *attempt.result()
                except OSError as error:
                    reason = os.strerror(error.errno) if error.errno else error
                    reasons.append(f"{authority_of(address, port)}: {reason}")
    finally:
        for attempt in attempts:
            if not (attempt.cancel() or attempt.exception()):
                attempt.result()[1].close()
    raise FailedError(f"cannot connect to {', nor to '.join(reasons)}")
