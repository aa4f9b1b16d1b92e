"""Erasing a subscriber from every place in the store that can name one."""

import asyncio
from collections.abc import Awaitable, Callable
from time import monotonic
from typing import NamedTuple

import msgspec

from nf.admin.erase.audit import Redaction, learn_deleted
from nf.admin.erase.search import Records, Subscriber, find_records, own_routes
from nf.base import clock
from nf.base.errors import UnavailableError
from nf.base.words import counted, duration, listed
from nf.bsf.procedures.operator.erasure import BsfErasure
from nf.bsf.rules import terms
from nf.bsf.rules.terms import Term
from nf.bsf.rules.ue import address_term
from nf.events.model import Subject, Ue
from nf.events.recorder import WRITE_SECONDS
from nf.history import matching
from nf.history.documents import ue_of
from nf.history.erasure import erase_events
from nf.ops.audit import Audit
from nf.ops.audit_editing import edit_entries, stored_entries
from nf.rx.procedures.operator.erasure import RxErasure
from nf.sbi.problem import Problem
from nf.sbi.types import format_time
from nf.services import Services
from nf.store.errors import StoreError

WAIT_SECONDS = 20
"""The usual wait for the peers. It covers the three ASRs to a P-CSCF that answers none."""

_NOTIFY_SECONDS = 2


class Remainder(msgspec.Struct, rename="camel"):
    """What an erasure has had to leave in the store."""

    place: str
    count: int
    reason: str
    """A sentence that says what is left, why, and until when."""
    until: str | None
    """When it goes at the latest, if that is known."""


class Erased(msgspec.Struct, rename="camel"):
    """`erased` counts the subscriber's records in each place, those that remain included."""

    supi: str
    dry_run: bool
    erased: dict[str, int] = {}
    remaining: list[Remainder] = []
    redirected: int = 0
    """How many of the Rx sessions go on at their peers, because their requests pass us by."""

    @property
    def summary(self) -> str:
        """The counts in words, without those that are 0."""
        found = ((self.erased.get(place.name), place) for place in PLACES)
        return ", ".join(counted(count, p.one, p.several) for count, p in found if count)


class Erasure:
    """What the places of one erasure share."""

    def __init__(self, services: Services, who: Subscriber, *, dry_run: bool, wait: float) -> None:
        self.services = services
        self.who = who
        self.dry_run = dry_run
        self.result = Erased(who.supi, dry_run)
        self.bsf = BsfErasure(services.store, services.bsf.registries, services.bsf.subscriptions)
        self.rx = RxErasure(services.store, services.rx_book)
        self.records = Records([], [], [], {})
        self.app_sessions: dict[bytes, bytes] = {}
        self._wait = wait
        self._deadline: float | None = None

    async def find(self) -> None:
        # The history may know GPSIs of a subscriber that has no binding left.
        past = await self.services.history.subscribers.events_of(
            matching.Subscriber({*self.who.supis})
        )
        self.who.learn_gpsis(ue_of(each.event) for each in past if not each.event.failed)
        self.records = await find_records(self.bsf, self.rx, self.who)
        self.app_sessions = await self.rx.app_sessions_of(self.who.supis, self.who.gpsis)
        learn_deleted(self.who, await stored_entries(self.services.store))

    def patience(self) -> float:
        """The seconds that are left of the wait for the peers, which begins at the first call."""
        self._deadline = self._deadline or monotonic() + self._wait
        return self._deadline - monotonic()

    def leave(self, place: str, count: int, reason: str, until: str | None = None) -> None:
        self.result.remaining.append(Remainder(place, count, reason, until))


class Place(NamedTuple):
    name: str
    """Its name in JSON."""
    one: str
    several: str
    erase: Callable[[Erasure], Awaitable[int]]
    """Erases the subscriber there, except in a dry run, and gives the number of records."""


async def erase_subscriber(
    services: Services, supi: str, *, dry_run: bool, audit: Audit, wait: float = WAIT_SECONDS
) -> Erased:
    """Erases a subscriber, and writes an audit entry that names nobody.

    It waits up to `wait` seconds for the peers to hear of it. Running it again does no harm.
    """
    erasure = Erasure(services, Subscriber.typed(supi), dry_run=dry_run, wait=wait)
    await erasure.find()
    result, outcome = erasure.result, ", and then broke off"
    try:
        for place in PLACES:
            result.erased[place.name] = await place.erase(erasure)
        outcome = ""
    except (StoreError, Problem) as error:
        if dry_run:
            raise
        advice = "The subscriber is only partly erased. Do it again to erase the rest."
        raise UnavailableError(f"the store failed: {error}\n{advice}") from error
    finally:
        if not dry_run and (result.summary or outcome):
            what = f"erased a subscriber from {result.summary or 'nothing'}{outcome}"
            await audit.record("erase", what)
    return result


async def _from_audit(erasure: Erasure) -> int:
    store = erasure.services.store
    redact = Redaction(erasure.who, await _taken(erasure), erasure.services.bsf.search.widened)
    if erasure.dry_run:
        return sum(redact(each) != each for each in await stored_entries(store))
    return await edit_entries(store, redact)


async def _taken(erasure: Erasure) -> dict[Term, float]:
    """The subscriber's former addresses that others have now, with the Unix time since when."""
    taken, who = {}, erasure.who
    for term in filter(None, map(address_term, who.addresses)):
        holders = await erasure.bsf.having([term])
        if holders and who.binding_ids.isdisjoint(map(bytes.decode, holders)):
            since = min(each.binding.record.created for each in holders.values())
            taken[term] = clock.to_wall(since / 1000)
    return taken


async def _from_bindings(erasure: Erasure) -> int:
    who, found = erasure.who, erasure.records
    if not erasure.dry_run:
        identities = [*map(terms.supi, who.supis), *map(terms.gpsi, who.gpsis)]
        await erasure.bsf.remove_bindings(found.bindings, identities)
    if ids := found.mentions:
        reason = (
            f"The SUPI is also in {counted(len(ids), 'binding')} of another UE or an MBS session,"
            f" until its PCF or nf bindings delete removes that: {listed(ids)}."
        )
        erasure.leave("bindings", len(ids), reason)
    return len(found.bindings)


async def _from_subscriptions(erasure: Erasure) -> int:
    names = erasure.records.subscriptions
    if not erasure.dry_run:
        patience = min(_NOTIFY_SECONDS, erasure.patience())
        await erasure.bsf.remove_subscriptions(names, erasure.who.supis, patience)
    return len(names)


async def _from_rx_sessions(erasure: Erasure) -> int:
    rx, who, routes = erasure.rx, erasure.who, erasure.records.routes
    if erasure.records.bindings and not erasure.dry_run:
        # A call may have begun between the search and the removal of its binding.
        routes |= own_routes(who, await rx.naming(who.identities))
    follows = erasure.services.rx_book.follows
    erasure.result.redirected = sum(r.is_live and not follows(r) for r in routes.values())
    if erasure.dry_run:
        return len(routes)
    await rx.end(routes)
    await rx.clear_lists(who.identities, [*who.shared_gpsis, *who.addresses])
    can_tell = bool(routes and await erasure.services.rx_status.workers())
    if untold := await rx.remove(routes, erasure.patience() * can_tell):
        until = format_time(int(clock.to_wall(untold.until)) + 1)
        reason = (
            f"The Session-Id of {counted(untold.count, 'Rx session')} is kept, without the UE, to"
            f" tell {listed(untold.peers)} of the end. It goes 4 minutes after that, and by"
            f" {until} at the latest."
        )
        if not can_tell:
            reason += " No worker serves Diameter just now."
        erasure.leave("rxSessions", untold.count, reason, until)
    return len(routes)


async def _from_app_sessions(erasure: Erasure) -> int:
    rx, who, services = erasure.rx, erasure.who, erasure.services
    if erasure.dry_run:
        return len(erasure.app_sessions)
    proofs = await rx.app_sessions_of(who.supis, who.gpsis)
    can_tell = bool(proofs and await services.rx_status.workers())
    if left := await rx.remove_app_sessions(proofs, erasure.patience() * can_tell):
        reason = (
            f"The SUPI, GPSI and address stay in the record of {counted(left, 'N5 session')} until"
            " a notifier has deleted that at its PCF, or has tried for"
            f" {duration(services.settings.notifier.drop_after)} (notifier.drop_after)."
        )
        erasure.leave("n5Sessions", left, reason)
    return len(proofs | erasure.app_sessions)


async def _from_history(erasure: Erasure) -> int:
    services, who = erasure.services, erasure.who
    known = matching.Subscriber({*who.identities}, shared_gpsis=who.shared_gpsis)
    known.binding_ids = {name.encode() for name in who.binding_ids}
    for session in (b"", *who.session_ids):
        services.history.subscribers.learn(
            known, Subject(ue=Ue(addresses=[*who.addresses]), session=session)
        )
    if erasure.dry_run:
        return len(await services.history.subscribers.events_of(known))
    # The erasure has had events of its own, which some processes have yet to write.
    await asyncio.sleep(2 * WRITE_SECONDS)
    return await erase_events(services.history, services.recorder.stored, known)


# The audit record comes first. After a failure, nothing else would lead to the GPSIs and addresses.
PLACES = (
    Place("auditEntries", "audit entry", "audit entries", _from_audit),
    Place("bindings", "binding", "bindings", _from_bindings),
    Place("subscriptions", "subscription", "subscriptions", _from_subscriptions),
    Place("rxSessions", "Rx session", "Rx sessions", _from_rx_sessions),
    Place("n5Sessions", "N5 session", "N5 sessions", _from_app_sessions),
    Place("historyEvents", "event of the history", "events of the history", _from_history),
)
