"""Where notifications may go. Callback URIs come from peers, and are not trusted."""

import contextlib
import functools
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address

from yarl import URL

from nf.base.hosts import HostList
from nf.http.client_errors import ClientError
from nf.http.urls import origin_in
from nf.sbi.problem import incorrect

_THIS_NETWORK = IPv4Network("0.0.0.0/8")
_NAT64 = IPv6Network("64:ff9b::/96")
_MALFORMED = "must be an absolute http or https URI"


class ForbiddenTargetError(ClientError):
    """A request may not go to this URI or address."""


class Guard:
    """Refuses callback targets that are malformed or outside `notifier.allow`.

    `allow` holds host names, `*.suffix` patterns and networks. An empty list allows any host.
    Link-local, multicast, broadcast and unspecified addresses are refused whatever the list says.
    `own_roots` are URLs that the operator has named elsewhere. They need not be in the list, and
    an address among them opens only its own port.
    """

    def __init__(self, allow: Sequence[str] = (), own_roots: Sequence[str] = ()) -> None:
        self.reconfigure(allow, own_roots)

    def reconfigure(self, allow: Sequence[str], own_roots: Sequence[str]) -> None:
        self._allow = HostList(allow)
        self._own = {(_canonical(url.raw_host or ""), url.port) for url in map(URL, own_roots)}
        self._own_hosts = {host for host, _ in self._own}
        # A refusal raises, so only the origins that pass are remembered.
        self._check_origin_once = functools.lru_cache(4096)(self._check_origin)

    def lists_name(self, host: str) -> bool:
        return self._allow.has_name(host)

    def check_member(self, uri: str, pointer: str) -> None:
        """Checks a URI from a request body as `check_uri` does, but raises a 400 Problem.

        `pointer` is the JSON pointer of the member that holds the URI.
        """
        try:
            self.check_uri(uri)
        except ForbiddenTargetError as error:
            raise incorrect(pointer, str(error)) from None

    def check_uri(self, uri: str) -> None:
        """Raises ForbiddenTargetError if a URI can be refused without resolving its host."""
        if not uri.isprintable() or " " in uri or "\\" in uri:
            raise ForbiddenTargetError(_MALFORMED)
        self._check_origin_once(origin_in(uri))

    def check_address(self, host: str, resolved: str) -> None:
        """Raises ForbiddenTargetError if we may not connect to this address of a host."""
        self._check(host, ip_address(resolved), is_own=_canonical(host) in self._own_hosts)

    def allows(self, host: str, resolved: str) -> bool:
        """Whether `check_address` passes."""
        try:
            self.check_address(host, resolved)
        except ForbiddenTargetError:
            return False
        return True

    def _check_origin(self, origin: str) -> None:
        try:
            url = URL(origin)
            host = url.raw_host if url.port and url.scheme in ("http", "https") else None
        except (ValueError, IndexError):
            host = None
        if not host:
            raise ForbiddenTargetError(_MALFORMED)
        if "@" in url.raw_authority:
            raise ForbiddenTargetError("must hold no user name or password")
        self._check_host(host, url.port)

    def _check_host(self, host: str, port: int | None) -> None:
        try:
            address = ip_address(host)
        except ValueError:
            is_own = (host, port) in self._own
            if self._allow.names and not (self._allow.networks or is_own or self.lists_name(host)):
                raise ForbiddenTargetError("the host is not in notifier.allow") from None
        else:
            self._check(host, address, is_own=(str(address), port) in self._own)

    def _check(self, host: str, address: IPv4Address | IPv6Address, *, is_own: bool) -> None:
        address = _unwrapped(address)
        if (
            address.is_link_local
            or address.is_multicast
            or address.is_unspecified
            or address in _THIS_NETWORK
            or str(address) == "255.255.255.255"
        ):
            raise ForbiddenTargetError("the host is a link-local, multicast or unspecified address")
        listed = is_own or self.lists_name(host) or self._allow.has_address(address)
        if (self._allow.names or self._allow.networks) and not listed:
            raise ForbiddenTargetError("the host is not in notifier.allow")


def _canonical(host: str) -> str:
    """A host in one spelling, since an IPv6 address has many."""
    with contextlib.suppress(ValueError):
        return str(ip_address(host))
    return host


def _unwrapped(address: IPv4Address | IPv6Address) -> IPv4Address | IPv6Address:
    """The IPv4 address within a mapped, NAT64 or 6to4 IPv6 address, or else the address itself."""
    if isinstance(address, IPv4Address):
        return address
    if address in _NAT64:
        return IPv4Address(int(address) & 0xFFFFFFFF)
    return address.ipv4_mapped or address.sixtofour or address
