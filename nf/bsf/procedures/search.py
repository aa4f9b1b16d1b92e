"""The operator's search for bindings, and why a discovery would not choose among them."""

import re
import time
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from ipaddress import ip_network
from typing import Any

import msgspec

from nf.base.errors import UserError
from nf.bsf.model import AnyBinding
from nf.bsf.procedures.discovery import Discovery
from nf.bsf.rules import terms
from nf.bsf.rules.matching import Filters, Query, distinguishing
from nf.bsf.rules.record import Binding
from nf.bsf.rules.sessions import SessionKind
from nf.bsf.store.bindings import BindingStore
from nf.sbi.types import format_time


@dataclass(frozen=True, slots=True)
class Criteria:
    """A binding must match all that are given."""

    address: str | None = None
    """IPv4, IPv6 or MAC, matched as a discovery would."""
    supi: str | None = None
    gpsi: str | None = None
    pcf_id: str | None = None
    dnn: str | None = None
    ip_domain: str | None = None

    @property
    def indexed(self) -> bool:
        return (self.address, self.supi, self.gpsi, self.pcf_id) != (None,) * 4

    def admit(self, model: AnyBinding) -> bool:
        def held(name: str) -> str:
            return getattr(model, name, "")

        return (
            self.supi in (None, held("supi"))
            and self.gpsi in (None, held("gpsi"))
            and self.ip_domain in (None, held("ip_domain"))
            and (self.dnn is None or self.dnn.lower() == held("dnn").lower())
            and (self.pcf_id is None or self.pcf_id.lower() == model.pcf_id.lower())
        )


class FoundBinding(msgspec.Struct, frozen=True, rename="camel"):
    id: str
    kind: str
    created: str
    age_seconds: int
    binding: dict[str, Any]

    @classmethod
    def of(cls, kind: str, binding: Binding[Any]) -> "FoundBinding":
        created = binding.record.created
        age = max(0, round(time.time() - created / 1000))
        body = msgspec.json.decode(binding.record.body)
        return cls(binding.id.decode(), kind, format_time(created // 1000), age, body)


@dataclass(frozen=True, slots=True)
class Ambiguity:
    matches: int
    differences: list[str]
    """The query parameters that would tell the matches apart."""


@dataclass(frozen=True, slots=True)
class Findings:
    bindings: list[FoundBinding]
    more: bool
    """The limit has cut the list short."""
    ambiguity: Ambiguity | None


class BadAddressError(UserError):
    pass


class Search:
    def __init__(self, stores: Sequence[BindingStore[Any]], discovery: Discovery) -> None:
        self._stores = stores
        self._discovery = discovery

    async def find(self, wanted: Criteria, limit: int) -> Findings:
        """`wanted` must be `indexed`."""
        found: dict[bytes, tuple[str, Binding[Any]]] = {}
        async for kind, binding in self._candidates(wanted):
            if wanted.admit(binding.model):
                found[binding.id] = kind, binding
                if len(found) > limit and wanted.address is None:
                    break
        matches, ambiguity = list(found.values()), None
        if wanted.address is not None and len(matches) > 1:
            ambiguity = Ambiguity(len(matches), distinguishing([b.model for _, b in matches]))
        shown = [FoundBinding.of(*match) for match in matches[:limit]]
        return Findings(shown, len(matches) > limit, ambiguity)

    async def _candidates(self, wanted: Criteria) -> AsyncIterator[tuple[str, Binding[Any]]]:
        if wanted.address is not None:
            dnn = (wanted.dnn or "").lower()
            filters = Filters(wanted.supi or "", wanted.gpsi or "", dnn, "", wanted.ip_domain)
            query = Query("", (_term(wanted.address),), filters)
            for session in await self._discovery.bindings(query):
                yield SessionKind.name, session
            return
        for store in self._stores:
            async for batch in _batches(store, wanted):
                for binding in batch:
                    yield store.kind.name, binding


async def _batches(store: BindingStore[Any], wanted: Criteria) -> AsyncIterator[list[Binding[Any]]]:
    if wanted.supi is not None:
        yield await store.find(terms.supi(wanted.supi))
    elif wanted.gpsi is not None:
        yield await store.find(terms.gpsi(wanted.gpsi))
    elif wanted.pcf_id is not None:
        async for batch in store.of_pcf(wanted.pcf_id):
            yield batch


def _term(address: str) -> terms.Term:
    try:
        network = ip_network(re.sub(r"%[^/]*", "", address), strict=False)
    except ValueError:
        digits = address.replace("-", "").replace(":", "")
        if len(digits) == 12 and set(digits.lower()) <= set("0123456789abcdef"):
            return terms.mac(digits)
        raise BadAddressError(f"{address} is not an IPv4, IPv6 or MAC address") from None
    return (terms.ipv4_network if network.version == 4 else terms.ipv6_prefix)(str(network))
