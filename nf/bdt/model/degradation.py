"""An operator's request for a degradation, which lowers the capacity of areas for a time."""

from typing import Annotated

from msgspec import UNSET, Meta, UnsetType

from nf.bdt.model.data_types import TimeWindow
from nf.bdt.model.places import NetworkAreaInfo
from nf.sbi.types import Model, matching

MAX_AREAS = 256

AreaName = Annotated[
    str, matching(r"[\w.-]+", "letters, digits, dots, dashes and underscores", max_length=64)
]


class DegradationRequest(Model):
    time_window: TimeWindow
    capacity_factor: Annotated[float, Meta(ge=0, le=1)]
    nw_area_info: NetworkAreaInfo | UnsetType = UNSET
    areas: Annotated[tuple[AreaName, ...], Meta(min_length=1, max_length=MAX_AREAS)] = ()
