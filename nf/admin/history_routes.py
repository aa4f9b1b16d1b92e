"""The admin API's operations on the history."""

from typing import Annotated

import msgspec
from msgspec import Meta

from nf.admin.call_routes import RxSelection, filters_of
from nf.admin.history import call_search, notices_if_off, wanted_calls
from nf.base.pasted import pasted
from nf.bsf.api.admin import UeNamed
from nf.history.asking import wanted_from
from nf.history.call_documents import CallPage, Reasons
from nf.history.search import HistoryPage
from nf.ops.operations import Cursor, Limit, Operations
from nf.ops.times import Period, parse_period
from nf.services import Services

_Since = Annotated[
    str, Meta(max_length=100, description="RFC 3339, 'yesterday 14:00 UTC', or how long ago: 2h.")
]
_Until = Annotated[str, Meta(max_length=100, description="Like `since`, or counted from it: +10m.")]


class HistoryQuery(UeNamed, kw_only=True):
    session: Annotated[str, Meta(max_length=1024, description="A Session-Id.")] | None = None
    errors: Annotated[bool, Meta(description="Only what failed or found nothing.")] = False
    since: _Since = ""
    until: _Until = ""
    limit: Limit = 100
    cursor: Cursor = ""


class ReasonsQuery(RxSelection, kw_only=True):
    since: _Since = ""
    until: _Until = ""


class CallsQuery(ReasonsQuery, kw_only=True):
    errors: Annotated[bool, Meta(description="Only those that failed or were cut off.")] = False
    reason: Annotated[
        str, Meta(max_length=100, description="Only those that failed or were cut off for this.")
    ] = ""
    limit: Limit = 100
    cursor: Cursor = ""


def operations(services: Services) -> Operations:
    found = Operations()

    @found.get("/history")
    async def list_history(query: HistoryQuery) -> HistoryPage:
        """List the stored events that match every parameter given, newest first."""
        wanted = wanted_from(msgspec.structs.asdict(query), _period(query), errors=query.errors)
        page = await services.history.page(wanted, query.limit, query.cursor)
        page.notices += notices_if_off(services)
        return page

    @found.get("/history/calls")
    async def list_calls(query: CallsQuery) -> CallPage:
        """List the calls that failed, or else began, in a period, with their outcomes.

        The latest come first. A page may be short or empty although `next` is set.
        """
        wanted = await wanted_calls(
            services, filters_of(query), _period(query), query.reason, errors=query.errors
        )
        page = await call_search(services).page(wanted, query.limit, query.cursor)
        page.notices += notices_if_off(services)
        return page

    @found.get("/history/reasons")
    async def count_reasons(query: ReasonsQuery) -> Reasons:
        """Count the calls that failed or were cut off in a period, the commonest reason first."""
        wanted = await wanted_calls(services, filters_of(query), _period(query))
        reasons = await call_search(services).reasons(wanted)
        reasons.notices += notices_if_off(services)
        return reasons

    return found


def _period(query: HistoryQuery | ReasonsQuery) -> Period:
    return parse_period(pasted(query.since), pasted(query.until))
