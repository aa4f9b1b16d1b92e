"""The `bdt` section of the settings: the areas with their capacity and rating groups over the week,
the defaults for each provider, and the NWDAF. rules/plan.py compiles them into a plan.
"""

import functools
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Annotated, Any, Literal
from zoneinfo import ZoneInfo, available_timezones

import msgspec
from yarl import URL

from nf.base.settings import SettingsSection, about, duration
from nf.bdt.model.data_types import MAX_AREAS, AreaName
from nf.bdt.model.places import parse_places
from nf.bdt.model.rates import parse_rate
from nf.bdt.model.week import parse_days, parse_time_of_day
from nf.sbi.types import Hex6

DEFAULT_AREA = "default"
MAX_HORIZON_DAYS = 732

Indicator = Literal[
    "gnb_active_ratio",
    "sess_succ_ratio",
    "ho_succ_ratio",
    "gnb_computing_usage",
    "gnb_memory_usage",
    "gnb_disk_usage",
    "num_of_ue",
]
_RatingGroup = Annotated[int, about("A rating group.", ge=0, le=2**32 - 1)]


class Period(SettingsSection, frozen=True):
    """Hours of the week in which an area differs from its usual values."""

    days: Annotated[tuple[str, ...], about("Days on which it starts; empty is every day.")] = ()
    start: Annotated[str, about("Time of day at which it starts.")] = "00:00"
    stop: Annotated[str, about("When it stops; the next day, unless after `start`.")] = "24:00"
    downlink: Annotated[str, about("Downlink capacity; empty leaves it as it is.")] = ""
    uplink: Annotated[str, about("Uplink capacity; empty leaves it as it is.")] = ""
    rating_group: Annotated[_RatingGroup | None, about("Its rating group, if it differs.")] = None

    def __post_init__(self) -> None:
        _check(self, parse_days, "days")
        _check(self, parse_time_of_day, "start", "stop")
        _check(self, lambda text: text and parse_rate(text), "downlink", "uplink")


class AreaSettings(SettingsSection, frozen=True):
    name: Annotated[AreaName, about("`default` takes the places that no area lists.")]
    tais: Annotated[tuple[str, ...], about("Its tracking areas.")] = ()
    ncgis: Annotated[tuple[str, ...], about("Its NR cells.")] = ()
    ecgis: Annotated[tuple[str, ...], about("Its E-UTRA cells.")] = ()
    ran_nodes: Annotated[tuple[str, ...], about("Its gNBs, ng-eNBs and eNBs.")] = ()
    downlink: Annotated[str, about("Downlink capacity open to background traffic.")] = "1 Gbps"
    uplink: Annotated[str, about("Uplink capacity open to background traffic.")] = "1 Gbps"
    rating_group: Annotated[_RatingGroup, about("Its usual rating group.")] = 20
    periods: Annotated[
        tuple[Period, ...], about("Exceptions; a later one overrides an earlier.", max_length=168)
    ] = ()

    def __post_init__(self) -> None:
        _check(self, parse_rate, "downlink", "uplink")
        if not self.places() and self.name != DEFAULT_AREA:
            raise ValueError(f"area {self.name} needs tais, ncgis, ecgis or ran_nodes")

    def places(self) -> bytes:
        """The area's places as the JSON of a NetworkAreaInfo; empty if it lists none."""
        return _encoded_places(self.tais, self.ncgis, self.ecgis, self.ran_nodes)


@functools.lru_cache(maxsize=2 * MAX_AREAS)
def _encoded_places(*kinds: tuple[str, ...]) -> bytes:
    """Parses and encodes places, with a cache: a plan may list a million, and is checked often."""
    info = parse_places(*kinds)
    return msgspec.json.encode(info) if info else b""


class AspSettings(SettingsSection, frozen=True):
    id: Annotated[str, about("The `aspId`.", min_length=1)]
    dnn: Annotated[str, about("DNN for its requests that name none.", max_length=255)] = ""
    sst: Annotated[
        Annotated[int, about("An SST.", ge=0, le=255)] | None,
        about("Slice type for its requests that name no S-NSSAI."),
    ] = None
    sd: Annotated[Hex6 | None, about("The differentiator of that slice.")] = None

    def __post_init__(self) -> None:
        if self.sd and self.sst is None:
            raise ValueError("sd needs sst")


class BdtSettings(SettingsSection, frozen=True):
    enabled: Annotated[bool, about("Serve Npcf_BDTPolicyControl.")] = True
    northbound: Annotated[bool, about("Serve the TS 29.122 API, by which AFs negotiate.")] = True
    time_zone: Annotated[str, about("IANA time zone of the areas' periods.")] = "UTC"
    areas: Annotated[
        tuple[AreaSettings, ...],
        about(
            "Capacity and rating groups by area and time. Unless one is named `default`, that area"
            " has 1 Gbps each way, in rating group 10 from 22:00 to 06:00 and 20 otherwise.",
            max_length=MAX_AREAS,
        ),
    ] = ()
    rating_order: Annotated[
        tuple[int, ...],
        about("Rating groups, cheapest first. Those not listed follow, lowest number first."),
    ] = ()
    max_ue_rate: Annotated[
        str, about("Highest bit rate planned for one UE, in each direction; empty for no cap.")
    ] = ""
    asps: Annotated[
        tuple[AspSettings, ...], about("The DNN and S-NSSAI of each application service provider.")
    ] = ()
    horizon_days: Annotated[
        int,
        about(
            f"How many days ahead a desired window may end; at most {MAX_HORIZON_DAYS}.",
            ge=1,
            le=MAX_HORIZON_DAYS,
        ),
    ] = 90
    retention: Annotated[
        float,
        duration("Seconds that a policy and its booking outlive its desired window.", ge=0, le=1e9),
    ] = 86400
    nwdaf_url: Annotated[
        str,
        about(
            "API root of an NWDAF to take degradations from. Needs `server.api_root`. Once this is"
            " removed, the NWDAF's callbacks get 404."
        ),
    ] = ""
    nwdaf_indicator: Annotated[Indicator, about("The `NetworkPerfType` to watch.")] = (
        "gnb_active_ratio"
    )
    nwdaf_threshold: Annotated[
        int,
        about(
            "An area is degraded while a ratio is below this percentage, or while a usage or the"
            " number of UEs is above it.",
            ge=1,
        ),
    ] = 80
    nwdaf_capacity_factor: Annotated[
        float, about("Share of its capacity that such an area keeps.", ge=0, le=1)
    ] = 0.5
    nwdaf_validity: Annotated[
        int, duration("Seconds for which a report without an expiry holds.", ge=1)
    ] = 3600
    nwdaf_refresh: Annotated[
        float,
        duration("Seconds between renewals of the subscription. A lost one is made again.", gt=0),
    ] = 60

    def __post_init__(self) -> None:
        _check(self, _check_zone, "time_zone")
        _check(self, _check_cap, "max_ue_rate")
        _check(self, _check_url, "nwdaf_url")
        _check(self, lambda areas: _check_unique(area.name for area in areas), "areas")
        _check(self, lambda asps: _check_unique(asp.id for asp in asps), "asps")
        _check(self, _check_unique, "rating_order")
        if self.nwdaf_indicator != "num_of_ue" and self.nwdaf_threshold > 100:
            raise ValueError(f"nwdaf_threshold: {self.nwdaf_indicator} is a percentage, up to 100")


def _check(section: SettingsSection, parse: Callable[[Any], object], *keys: str) -> None:
    for key in keys:
        try:
            parse(getattr(section, key))
        except ValueError as error:
            raise ValueError(f"{key}: {error}") from None


def _check_zone(name: str) -> None:
    try:
        ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        like = (zone for zone in available_timezones() if zone.lower() == name.strip().lower())
        example = next(like, "Europe/Paris")
        raise ValueError(f"{name!r} is not an IANA time zone such as {example!r}") from None


def _check_cap(text: str) -> None:
    if text and not parse_rate(text):
        raise ValueError("must be above 0; leave it empty for no cap")


def _check_url(text: str) -> None:
    url = URL(text)
    if text and (url.scheme not in ("http", "https") or not url.host or url.user or url.query):
        raise ValueError("must look like http://nwdaf.example.org:7777")


def _check_unique(names: Iterable[object]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise ValueError(f"{name} is listed more than once")
