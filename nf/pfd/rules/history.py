"""What makes PFDs valid, and how an application differs from an earlier version of itself."""

from collections.abc import Collection, Iterable
from datetime import UTC, datetime, timedelta

import msgspec
from msgspec.structs import replace

from nf.pfd.model import Feature, Pfd
from nf.pfd.rules.ipfilter import check_ip_filter_rule
from nf.sbi.types import Model

MAX_PFDS = 1024
MAX_APPLICATION_BYTES = 256 * 1024
HISTORY_DEPTH = 16
# The last is spelt so in TS 29.122, which leaves the enumeration open.
DN_PROTOCOLS = ("DNS_QNAME", "TLS_SNI", "TLS_SAN", "TSL_SCN")

_EPOCH = datetime.fromtimestamp(0, UTC)
_MICROSECOND = timedelta(microseconds=1)


class Owner(msgspec.Struct, frozen=True, rename="camel"):
    scs_as_id: str
    transaction_id: str


class Version(Model):
    revision: int
    changed: tuple[str, ...]
    """The PFDs that the next version added, changed or removed."""


class Application(Model):
    """As stored. Its revision is kept beside it, because the store assigns that."""

    pfds: tuple[Pfd, ...]
    owner: Owner | None = None
    """None for the operator's own."""
    history: tuple[Version, ...] = ()
    """Its last few versions, oldest first."""


class Entry(msgspec.Struct, gc=False):
    """An application's latest state; without `application` it is removed or unknown."""

    application_id: str
    revision: int = 0
    """When it last changed, in Unix microseconds. Each change has a higher one than the last."""
    application: Application | None = None

    @property
    def pfds(self) -> tuple[Pfd, ...]:
        return self.application.pfds if self.application else ()

    @property
    def owner(self) -> Owner | None:
        return self.application.owner if self.application else None


class RuleError(ValueError):
    def __init__(self, pointer: str, reason: str) -> None:
        super().__init__(reason)
        self.pointer = pointer


def admit_pfd(pfd: Pfd) -> Pfd:
    """As it is stored. URL and domain patterns are the UPF's to interpret, and are not compiled."""
    if not (pfd.flow_descriptions or pfd.urls or pfd.domain_names):
        raise RuleError("", "needs flowDescriptions, urls or domainNames")
    if pfd.dn_protocol and not pfd.domain_names:
        raise RuleError("/dnProtocol", "is allowed only with domainNames")
    for index, rule in enumerate(pfd.flow_descriptions):
        try:
            check_ip_filter_rule(rule)
        except ValueError as error:
            raise RuleError(f"/flowDescriptions/{index}", str(error)) from None
    protocol = pfd.dn_protocol.upper().replace("TLS_SCN", "TSL_SCN")
    return replace(pfd, dn_protocol=protocol) if protocol in DN_PROTOCOLS else pfd


def check_size(pfds: Collection[Pfd]) -> None:
    if not 1 <= len(pfds) <= MAX_PFDS:
        raise RuleError("", f"an application has 1 to {MAX_PFDS} PFDs")
    if len(msgspec.json.encode(list(pfds))) > MAX_APPLICATION_BYTES:
        raise RuleError("", f"the PFDs are over the limit of {MAX_APPLICATION_BYTES} bytes")


def changed_ids(old: Iterable[Pfd], new: Iterable[Pfd]) -> tuple[str, ...]:
    before, after = {pfd.pfd_id: pfd for pfd in old}, {pfd.pfd_id: pfd for pfd in new}
    return tuple(name for name in before | after if before.get(name) != after.get(name))


def successor(entry: Entry, pfds: tuple[Pfd, ...], owner: Owner | None) -> Application:
    if not entry.application:
        return Application(pfds, owner)
    superseded = Version(entry.revision, changed_ids(entry.pfds, pfds))
    return Application(pfds, owner, (*entry.application.history, superseded)[-HISTORY_DEPTH:])


def difference(entry: Entry, seen: int, not_before: int = 0) -> tuple[Pfd, ...]:
    """The partial update for one who has the version that was current at revision `seen`.

    It holds every PFD touched since, even one that was changed back, so it also suits one who has
    any later version. Empty if that version is forgotten, or is no newer than `not_before`.
    """
    touched: set[str] = set()
    for version in reversed(entry.application.history if entry.application else ()):
        touched.update(version.changed)
        if not_before < version.revision <= seen:
            present = [pfd for pfd in entry.pfds if pfd.pfd_id in touched]
            removed = touched.difference(pfd.pfd_id for pfd in present)
            return (*present, *map(Pfd, sorted(removed)))
    return ()


def visible(pfds: tuple[Pfd, ...], features: Feature) -> tuple[Pfd, ...]:
    if Feature.DOMAIN_NAME_PROTOCOL in features:
        return pfds
    return tuple([replace(pfd, dn_protocol="") if pfd.dn_protocol else pfd for pfd in pfds])


def time_of(revision: int) -> datetime:
    return _EPOCH + revision * _MICROSECOND


def revision_at(moment: datetime) -> int:
    return (moment - _EPOCH) // _MICROSECOND
