"""NETWORK_PERFORMANCE analytics (TS 29.520): what we ask for, and what a report changes."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

from msgspec import UNSET, Meta, UnsetType

from nf.bdt.model.data_types import DateTime, TimeWindow
from nf.bdt.model.places import NetworkAreaInfo, place_keys
from nf.bdt.model.timeline import END_OF_TIME, Window
from nf.bdt.rules.conditions import Degradation
from nf.bdt.rules.plan import Plan, digest
from nf.bdt.settings import BdtSettings
from nf.sbi.problem import incorrect
from nf.sbi.types import Model, member_time

MAX_REPORTS = 1000

_EVENT = "NETWORK_PERFORMANCE"
_NETWORK_PERFORMANCE_FEATURE = "80"
_COUNTED = "num_of_ue"


class NetworkPerfInfo(Model):
    nw_perf_type: str
    network_area: NetworkAreaInfo | UnsetType = UNSET
    relative_ratio: Annotated[int, Meta(ge=0, le=100)] | None = None
    absolute_num: Annotated[int, Meta(ge=0)] | None = None


class EventNotification(Model):
    event: str
    start: DateTime = ""
    expiry: DateTime = ""
    nw_perfs: tuple[NetworkPerfInfo, ...] = ()


class Events(Model):
    """The members that a notification and the answer to a subscription have in common."""

    event_notifications: tuple[EventNotification, ...] = ()


@dataclass(frozen=True, slots=True)
class Report:
    """An NWDAF's report that some places are, or are not, degraded during a window."""

    places: NetworkAreaInfo | UnsetType
    window: Window
    degraded: bool


def subscription(settings: BdtSettings, plan: Plan, callback: str) -> dict[str, Any]:
    """An NnwdafEventsSubscription, with one event for each area that lists places.

    If no area lists any, it has a single event that names no place.
    """
    measure = "absoluteNum" if settings.nwdaf_indicator == _COUNTED else "relativeRatio"
    threshold = {"nwPerfType": settings.nwdaf_indicator.upper(), measure: settings.nwdaf_threshold}
    event = {
        "event": _EVENT,
        "tgtUe": {"anyUe": True},
        "notificationMethod": "THRESHOLD",
        "nwPerfRequs": [threshold],
    }
    listed = [area.listed for area in plan.areas.values() if area.listed]
    return {
        "eventSubscriptions": [{**event, "networkArea": places} for places in listed] or [event],
        "evtReq": {"immRep": True},
        "notificationURI": callback,
        "supportedFeatures": _NETWORK_PERFORMANCE_FEATURE,
    }


def reports(events: Sequence[Events], settings: BdtSettings, now: int) -> list[Report]:
    """The unexpired reports on `bdt.nwdaf_indicator`. Too many raise a 400 Problem."""
    found = [
        report
        for each in events
        for event in each.event_notifications
        if event.event == _EVENT
        for report in _reports(event, settings, now)
    ]
    if len(found) > MAX_REPORTS:
        raise incorrect("/eventNotifications", f"has more than the limit of {MAX_REPORTS} reports")
    return found


def apply_reports(
    degradations: Sequence[Degradation], news: Sequence[Report], factor: float, now: int
) -> list[Degradation]:
    """The NWDAF's degradations as they are after the reports in `news`.

    Within its window, a report overrides what was reported earlier for the same set of places.
    """
    infos: dict[frozenset[str], NetworkAreaInfo | UnsetType] = {}
    windows: dict[frozenset[str], list[Window]] = {}
    for each in degradations:
        places = frozenset(place_keys(each.nw_area_info))
        infos[places] = each.nw_area_info
        windows.setdefault(places, []).append(each.window)
    for report in news:
        places = frozenset(place_keys(report.places))
        infos.setdefault(places, report.places)
        rests = (rest for old in windows.get(places, ()) for rest in old.without(report.window))
        windows[places] = [rest for rest in rests if rest.stop > now]
        if report.degraded:
            windows[places].append(report.window)
    return [
        Degradation(
            TimeWindow.of(window),
            factor,
            infos[places],
            id=digest([sorted(places), window, factor]),
            source="nwdaf",
        )
        for places, same in windows.items()
        for window in same
    ]


def _reports(event: EventNotification, settings: BdtSettings, now: int) -> Iterator[Report]:
    start = now
    if event.start:
        start = math.floor(member_time(event.start, "/eventNotifications/start").timestamp())
    stop = start + settings.nwdaf_validity
    if event.expiry:
        stop = math.ceil(member_time(event.expiry, "/eventNotifications/expiry").timestamp())
    if not (window := Window(start, min(stop, END_OF_TIME)).after(now)):
        return
    indicator, threshold = settings.nwdaf_indicator, settings.nwdaf_threshold
    for info in event.nw_perfs:
        value = info.absolute_num if indicator == _COUNTED else info.relative_ratio
        if info.nw_perf_type == indicator.upper() and value is not None:
            degraded = value < threshold if indicator.endswith("_ratio") else value > threshold
            yield Report(info.network_area, window, degraded)
