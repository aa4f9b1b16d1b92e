"""The admin API's operations on Rx sessions."""

from dataclasses import fields
from typing import Annotated

import msgspec
from msgspec import Meta

from nf.admin.calls import Filters, select
from nf.base.errors import UserError
from nf.base.paging import Page
from nf.bsf.api.admin import UeNamed, criteria
from nf.ops.audit import Audit
from nf.ops.operations import Confirming, Cursor, Limit, Operations
from nf.rx.procedures.status import RxSession
from nf.services import Services

_Text = Annotated[str, Meta(min_length=1, max_length=1024)] | None


class RxSelection(UeNamed, kw_only=True):
    """A session must match all that are given."""

    pcscf: Annotated[_Text, Meta(description="The P-CSCF's identity, or its agent's.")] = None
    pcf: Annotated[_Text, Meta(description="The PCF's identity, URL, host:port or host.")] = None
    session: Annotated[_Text, Meta(description="A Session-Id.")] = None


class RxListing(RxSelection, kw_only=True):
    limit: Limit = 100
    cursor: Cursor = ""


class RxEnded(msgspec.Struct, rename="camel"):
    """`workers` is how many serve Diameter. With none, the peers are told only later.

    `redirected` is how many sessions match, but cannot be ended because they pass us by.
    """

    sessions: int
    dry_run: bool
    workers: int
    redirected: int
    sample: list[RxSession]
    seen: str


def operations(services: Services) -> Operations:
    found = Operations()

    @found.get("/rx/sessions")
    async def list_rx_sessions(query: RxListing) -> Page[RxSession]:
        """List the Rx sessions that match every parameter given. Those of a UE come newest first.

        A page may be short or empty although `next` is set.
        """
        wanted = await select(services, filters_of(query))
        return await services.rx_search.page(wanted, query.limit, query.cursor)

    @found.post("/rx/end")
    async def end_rx_sessions(body: RxSelection, query: Confirming, audit: Audit) -> RxEnded:
        """End the Rx sessions that match every member given, but for those opened meanwhile."""
        if not (filters := filters_of(body)).given:
            raise UserError("give address, supi, gpsi, pcscf, pcf or session")
        wanted = await select(services, filters)
        ended = await services.rx_ender.end(
            wanted, dry_run=query.dry_run, audit=audit, seen=query.seen
        )
        return RxEnded(
            ended.count, query.dry_run, ended.workers, ended.redirected, ended.sample, ended.seen
        )

    return found


def filters_of(given: RxSelection) -> Filters:
    """The filters of a query or a body. A bad address is refused as in the other operations."""
    criteria(UeNamed(address=given.address))
    return Filters(**{field.name: getattr(given, field.name) for field in fields(Filters)})
