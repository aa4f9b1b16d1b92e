"""Nnef_PFDmanagement_Fetch (TS 29.551 clause 4.2.2), and the partial pull of Release 17."""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec

from nf.pfd.api.features import offered_features
from nf.pfd.model import ApplicationForPfdRequest, Feature, Pfd, PfdDataForApp, negotiate
from nf.pfd.rules.history import Entry, difference_from, revision_at, time_of
from nf.pfd.rules.validation import visible
from nf.pfd.store.applications import PfdStore
from nf.sbi.body import decode
from nf.sbi.message import NO_CONTENT, Request, Response, json_response
from nf.sbi.problem import Problem, malformed
from nf.sbi.query import listed, parameters
from nf.sbi.types import format_date_time, format_features, format_time, member_time
from nf.store.errors import OutageError
from nf.store.failover.standby import hit

_FEATURES = "supported-features"
_IDS = "application-ids"
_CONTENT_FEATURES = Feature.DOMAIN_NAME_PROTOCOL | Feature.PARTIAL_PULL
"""The features on which an application's own members depend."""


@dataclass(frozen=True, slots=True)
class _Listing:
    """A cached list of all applications, encoded as they were at revision `head`.

    `begun` is the monotonic time just before the store was last asked whether the list is current.
    """

    head: int
    objects: list[bytes]
    begun: float


class Fetching:
    """The handlers by which a consumer fetches PFDs.

    Each application is encoded without its closing brace, so that the result can be cached. The
    members that all objects of a response share, such as the caching time, are then appended.
    """

    def __init__(self, applications: PfdStore, standby: PfdStore, caching_time: int) -> None:
        self._applications = applications
        self._standby = standby
        self._caching_time = caching_time
        self._listings: dict[tuple[PfdStore, Feature], _Listing] = {}
        self._listing_locks = {applications: asyncio.Lock(), standby: asyncio.Lock()}

    async def one(self, request: Request) -> Response:
        # The fixed path of the partial pull hides an application of that name.
        (name,) = request.params or ("partialpull",)
        features, ending = self._negotiate(parameters(request.query, _FEATURES))
        entry = (await self._lookup({name: 0}))[name]
        if not entry.application:
            raise unknown_application()
        return json_response(_unclosed(entry, features) + ending)

    async def many(self, request: Request) -> Response:
        query = parameters(request.query, _FEATURES, _IDS)
        features, ending = self._negotiate(query)
        if names := listed(query, _IDS):
            entries = (await self._lookup(dict.fromkeys(names, 0))).values()
            return _array([_unclosed(e, features) for e in entries if e.application], ending)
        try:
            objects = await self._all(features & _CONTENT_FEATURES, self._applications)
        except OutageError as outage:
            objects = await self._all(features & _CONTENT_FEATURES, self._standby)
            hit(outage, "pfd", objects)
        return _array(objects, ending)

    async def partial_pull(self, request: Request) -> Response:
        """Answers with what has changed since the consumer's timestamps.

        An application without `pfds` has been removed.
        """
        held = _revisions_held(decode(request.body, list[ApplicationForPfdRequest]))
        features, ending = self._negotiate(parameters(request.query, _FEATURES), _CONTENT_FEATURES)
        entries = await self._lookup(held, removals=True)
        objects = [
            _unclosed(entry, features | Feature.PARTIAL_PULL, difference_from(entry, held[name]))
            for name, entry in entries.items()
            if not entry.revision or entry.revision != held[name]
        ]
        return _array(objects, ending) if objects else NO_CONTENT

    async def _lookup(self, held: dict[str, int], *, removals: bool = False) -> dict[str, Entry]:
        """The entries of the applications of which the consumer holds these revisions.

        A replica's answer counts only if it has them all, and none older than the consumer's.
        """
        try:
            return await self._applications.lookup(held, removals=removals)
        except OutageError as outage:
            entries = await self._standby.lookup(held)
            is_whole = all(e.application and e.revision >= held[n] for n, e in entries.items())
            return hit(outage, "pfd", entries if is_whole else None)

    async def _all(self, features: Feature, source: PfdStore) -> list[bytes]:
        """Every application, encoded. The list is cached until the store's revision changes.

        Requests that wait together share one check of the revision. A check counts only if it began
        after the request arrived, so no request misses an earlier change.
        """
        arrived = time.monotonic()
        async with self._listing_locks[source]:
            listing, now = self._listings.get((source, features)), time.monotonic()
            if listing and listing.begun > arrived:
                return listing.objects
            if listing and listing.head == await source.head():
                head, objects = listing.head, listing.objects
            else:
                head, found = await source.snapshot(lambda e: _unclosed(e, features))
                objects = list(found.values())
            self._listings[source, features] = _Listing(head, objects, now)
            return objects

    def _negotiate(self, query: dict[str, list[str]], implied: int = 0) -> tuple[Feature, bytes]:
        """The negotiated features, and the JSON that closes each application in the response.

        That JSON holds the shared members and the closing brace. `implied` gives the features of a
        consumer that offers none.
        """
        features, ending = Feature(implied), b""
        if (offered := offered_features(query, _FEATURES)) is not None:
            features = negotiate(offered)
            ending = b',"supportedFeatures":"%b"' % format_features(features).encode()
        if self._caching_time and Feature.CACHING_TIMER in features:
            ending += b',"cachingTimer":%d' % self._caching_time
        elif self._caching_time:
            expiry = format_time(int(time.time()) + self._caching_time)
            ending += b',"cachingTime":"%b"' % expiry.encode()
        return features, ending + b"}"


def unknown_application() -> Problem:
    return Problem(404, "APPLICATION_NOT_FOUND", "no such application")


def _revisions_held(requests: list[ApplicationForPfdRequest]) -> dict[str, int]:
    """The revision that the consumer holds of each application; 0 if that is unknown."""
    if not requests:
        raise malformed("the body must name at least one application")
    held: dict[str, int] = {}
    for index, item in enumerate(requests):
        revision = 0
        if isinstance(item.pfd_timestamp, str):
            pointer = f"/{index}/pfdTimestamp"
            revision = revision_at(member_time(item.pfd_timestamp, pointer, mandatory=False))
        # An application that is named twice with different times may be held in either version.
        held[item.application_id] = (
            revision if held.get(item.application_id, revision) == revision else 0
        )
    return held


def _unclosed(entry: Entry, features: Feature, partial: tuple[Pfd, ...] = ()) -> bytes:
    """An application as a PfdDataForApp in JSON, without the closing brace."""
    data = PfdDataForApp(
        entry.application_id, visible(partial or entry.pfds, features), bool(partial)
    )
    if entry.revision and Feature.PARTIAL_PULL in features:
        data.pfd_timestamp = format_date_time(time_of(entry.revision))
    return msgspec.json.encode(data)[:-1]


def _array(objects: Sequence[bytes], ending: bytes) -> Response:
    return json_response(b"[%b%b]" % ((ending + b",").join(objects), ending) if objects else b"[]")
