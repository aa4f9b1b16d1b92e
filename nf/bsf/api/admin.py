"""The admin API's operations on bindings."""

from typing import Annotated

import msgspec
from msgspec import Meta

from nf.base.errors import UnavailableError, UserError
from nf.base.paging import Page
from nf.bsf.procedures.operator.criteria import Criteria, CriterionError
from nf.bsf.procedures.operator.explanation import Explainer, Verdict
from nf.bsf.procedures.operator.removal import InterruptedRemovalError, Removal
from nf.bsf.procedures.operator.search import FoundBinding, Search
from nf.ops.audit import Audit
from nf.ops.operations import Confirming, Cursor, Limit, OperationInput, Operations
from nf.sbi.types import NfInstanceId

_Text = Annotated[str, Meta(min_length=1, max_length=1024)] | None
_Address = Annotated[_Text, Meta(description="IPv4, IPv6 or MAC, matched as a discovery would.")]


class UeNamed(OperationInput, kw_only=True):
    address: _Address = None
    supi: Annotated[_Text, Meta(description="With or without imsi-.")] = None
    gpsi: Annotated[_Text, Meta(description="With or without msisdn-.")] = None


class Discovering(UeNamed, kw_only=True):
    dnn: _Text = None
    ip_domain: _Text = None


class Selection(Discovering, kw_only=True):
    """A binding must match all that are given."""

    subnet: Annotated[_Text, Meta(description="Holds an address of the UE.")] = None
    pcf: Annotated[_Text, Meta(description="The PCF's name or IP address.")] = None
    pcf_id: NfInstanceId | None = None


class Listing(Selection, kw_only=True):
    limit: Limit = 100
    cursor: Cursor = ""


class Purged(msgspec.Struct, rename="camel"):
    bindings: int
    dry_run: bool
    sample: list[FoundBinding]
    seen: str


class RemovedBinding(FoundBinding, frozen=True):
    seen: str


def criteria(given: UeNamed) -> Criteria:
    members = msgspec.structs.asdict(given)
    try:
        return Criteria(**{n: v for n, v in members.items() if n in Criteria.__annotations__})
    except CriterionError as error:
        raise UserError(f"{error.criterion}: {error}") from None


def operations(search: Search, explainer: Explainer, removal: Removal) -> Operations:
    found = Operations()

    @found.get("/bsf/bindings")
    async def list_bindings(query: Listing) -> Page[FoundBinding]:
        """List the bindings that match every parameter given.

        A search that no index serves reads the store for a moment at each call. Its page may be
        short or empty although `next` is set.
        """
        return await search.page(criteria(query), query.limit, query.cursor)

    @found.get("/bsf/bindings/{binding}")
    async def get_binding(binding: str) -> FoundBinding:
        """Show one binding."""
        return await search.get(binding)

    @found.delete("/bsf/bindings/{binding}")
    async def delete_binding(binding: str, query: Confirming, audit: Audit) -> RemovedBinding:
        """Remove one binding. Its UE's subscribers are told."""
        removed = await removal.delete(
            [binding], dry_run=query.dry_run, audit=audit, seen=query.seen
        )
        return RemovedBinding(**msgspec.structs.asdict(removed.bindings[0]), seen=removed.seen)

    @found.post("/bsf/purge")
    async def purge_bindings(body: Selection, query: Confirming, audit: Audit) -> Purged:
        """Remove the bindings that match every member given, but for those made meanwhile."""
        if not (wanted := criteria(body)).selective:
            raise UserError("give pcf, pcfId, subnet, address, supi or gpsi")
        try:
            removed = await removal.purge(
                wanted, dry_run=query.dry_run, audit=audit, seen=query.seen
            )
        except InterruptedRemovalError as error:
            raise UnavailableError(
                f"{error.removed.count} were removed, and then {error}"
            ) from None
        if not removed.count:
            wanted.check_understood()
        return Purged(removed.count, query.dry_run, removed.bindings, removed.seen)

    @found.get("/bsf/discovery")
    async def explain_discovery(query: Discovering) -> Verdict:
        """Say what a discovery would answer, and why."""
        return await explainer.of_criteria(criteria(query))

    return found
