"""The admin API: the operations that span the services, joined with each service's own."""

import functools
from typing import Annotated, Any, Literal

import msgspec
from aiohttp import web
from msgspec import Meta

from nf import config
from nf.admin import call_routes, history_routes, nrf, subscribers
from nf.admin.erase import routes as erase_routes
from nf.admin.status import StatusDocument, report_status
from nf.admin.subscribers import SubscriberHealth
from nf.admin.switchover import SwitchoverDocument, replace_primary
from nf.base.paging import Page, page_of
from nf.bdt.api import admin as bdt
from nf.bsf.api import admin as bsf
from nf.history.documents import EventDocument
from nf.nrf.state import read_state
from nf.ops import openapi
from nf.ops.access import check_same_site
from nf.ops.admin import serve_operations
from nf.ops.audit import Audit, Entry, read_audit
from nf.ops.operations import Changing, Confirming, Limit, Operations, Paged
from nf.ops.own import OWN
from nf.ops.times import parse_since
from nf.ops.traffic import Moment, recent_traffic
from nf.pfd.api import admin as pfd
from nf.services import Services
from nf.trace.client import follow


class AuditQuery(Paged, kw_only=True):
    since: Annotated[str, Meta(description="RFC 3339, or how long ago: 2h.")] = ""


class TraceQuery(bsf.UeNamed, kw_only=True):
    errors: Annotated[bool, Meta(description="Only what failed or found nothing.")] = False
    seconds: Annotated[float, Meta(ge=0, le=60, description="How long to listen.")] = 5
    limit: Limit = 100


class Traced(msgspec.Struct):
    """`notices` tell of gaps."""

    processes: int
    events: list[EventDocument]
    notices: list[str]


class SubscriptionsQuery(Paged, kw_only=True):
    service: Literal["bsf", "pfd", "bdt"] | None = None
    failing: Annotated[bool, Meta(description="Only those whose last attempt failed.")] = False
    search: Annotated[str, Meta(description="A part of the URI, id or last error.")] = ""


class EndedSubscriber(SubscriberHealth):
    seen: str


class SwitchoverQuery(Confirming, kw_only=True):
    primary: Annotated[str | None, Meta(description="In a cluster, its host:port.")] = None


class Withdrawn(msgspec.Struct, rename="camel"):
    """The instance ids by NF type. That of a site is under a name such as "BSF at east"."""

    profiles: dict[str, str]
    dry_run: bool


class Rejoined(msgspec.Struct, rename="camel"):
    was_withdrawn: bool
    dry_run: bool


def add_admin(application: web.Application, services: Services) -> None:
    """Adds every operation of the admin API to the ops port."""
    operations = Operations()
    _add_reads(operations, services)
    _add_changes(operations, services)
    operations += bsf.operations(services.bsf.search, services.bsf.explainer, services.bsf.removal)
    operations += call_routes.operations(services)
    operations += history_routes.operations(services)
    operations += erase_routes.operations(services)
    operations += pfd.operations(services.pfd.catalogue)
    operations += bdt.operations(
        services.bdt.policies, services.bdt.plan, services.bdt.capacity, services.bdt.degradations
    )
    document = functools.cache(lambda: openapi.document(operations))

    @operations.get("/openapi.json")
    async def get_openapi() -> dict[str, Any]:
        """Give this document."""
        return document()

    serve_operations(application, operations, services.settings.ops, services.store)


def _add_reads(operations: Operations, services: Services) -> None:
    store = services.store

    @operations.get("/status")
    async def get_status(request: web.Request) -> StatusDocument:
        """Show the store, the replicas, the peers, and what needs attention."""
        return (await report_status(services, request.config_dict.get(OWN))).answer()

    @operations.get("/traffic")
    async def get_traffic() -> list[Moment]:
        """Show the whole cluster's rates and latencies over the last five minutes."""
        return await recent_traffic(store)

    @operations.get("/config")
    async def get_config() -> config.Tables:
        """Show the settings in force at this replica, with secrets masked."""
        return config.masked(services.settings)

    @operations.get("/audit")
    async def list_audit(query: AuditQuery) -> Page[Entry]:
        """List what operators and AFs have changed, newest first."""
        since = parse_since("since", query.since) if query.since else 0
        return await read_audit(store, query.limit, query.cursor, since)

    @operations.get("/trace")
    async def trace(query: TraceQuery, request: web.Request) -> Traced:
        """Listen to all replicas for a while, or until `limit` events have matched."""
        check_same_site(request)
        wanted = bsf.criteria(query)
        async with follow(store, services.bsf.search, wanted, errors=query.errors) as client:
            traced = Traced(client.processes, [], [])
            async for message in client.during(query.seconds):
                if isinstance(message, EventDocument):
                    traced.events.append(message)
                else:
                    traced.notices.append(message.text)
                if len(traced.events) == query.limit:
                    break
        return traced

    @operations.get("/subscriptions")
    async def list_subscriptions(query: SubscriptionsQuery) -> Page[SubscriberHealth]:
        """List the subscribers with their delivery health, the failing ones first."""
        rows = await subscribers.list_subscribers(
            services, query.service, failing=query.failing, search=query.search
        )
        return page_of(rows, lambda row: row.sort_key, query.limit, query.cursor)

    @operations.get("/nrf")
    async def get_nrf() -> nrf.NrfDocument:
        """Show how our profiles stand at the NRF."""
        return nrf.NrfDocument.of(await read_state(store))


def _add_changes(operations: Operations, services: Services) -> None:
    store = services.store

    @operations.delete("/subscriptions/{subscription}")
    async def delete_subscription(
        subscription: str, query: Confirming, audit: Audit
    ) -> EndedSubscriber:
        """End one subscription. A BDT policy keeps its booking, and loses its warnings."""
        rows = await subscribers.delete_subscribers(
            services, [subscription], dry_run=query.dry_run, audit=audit, seen=query.seen
        )
        return EndedSubscriber(**msgspec.structs.asdict(rows[0]), seen=subscribers.seen_of(rows))

    @operations.post("/nrf/deregister")
    async def deregister(query: Changing, audit: Audit) -> Withdrawn:
        """Remove our profiles from the NRF, and keep them away."""
        ids = await nrf.withdraw(services, dry_run=query.dry_run, audit=audit)
        return Withdrawn(ids, query.dry_run)

    @operations.post("/nrf/register")
    async def register(query: Changing, audit: Audit) -> Rejoined:
        """Undo the deregistration."""
        return Rejoined(await nrf.rejoin(store, dry_run=query.dry_run, audit=audit), query.dry_run)

    @operations.post("/store/switchover")
    async def switch_over(query: SwitchoverQuery, audit: Audit) -> SwitchoverDocument:
        """Let a replica of Redis take the place of a primary, and lose no write."""
        return await replace_primary(
            store, query.primary, dry_run=query.dry_run, audit=audit, seen=query.seen
        )
