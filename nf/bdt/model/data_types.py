"""The data types of TS 29.554 clause 5.6, and an operator's request for a degradation."""

import math
from enum import IntFlag
from typing import Annotated

from msgspec import UNSET, Meta, UnsetType

from nf.bdt.model.places import NetworkAreaInfo
from nf.bdt.model.timeline import Window
from nf.sbi.problem import incorrect
from nf.sbi.types import (
    Dnn,
    Model,
    Snssai,
    SupportedFeatures,
    Text,
    Uri,
    format_time,
    matching,
    member_time,
)

_INT64 = 2**63 - 1
_Amount = Annotated[int, Meta(ge=0, le=_INT64)]
UeCount = Annotated[int, Meta(ge=1, le=_INT64)]
NewUri = Annotated[str, Meta(max_length=2048)] | None
"""A URI in a patch. Empty or null changes nothing: generated clients send those for "absent"."""
DateTime = Annotated[str, Meta(max_length=64)]
GroupId = Annotated[
    str,
    matching(
        r"[0-9A-Fa-f]{8}-[0-9]{3}-[0-9]{2,3}-(?:[0-9A-Fa-f]{2}){1,10}",
        "a group id such as 0000000a-001-01-ff",
    ),
]

MAX_AREAS = 256

AreaName = Annotated[
    str, matching(r"[\w.-]+", "letters, digits, dots, dashes and underscores", max_length=64)
]


class Feature(IntFlag):
    BDT_NOTIFICATION_5G = 1
    ES3XX = 2
    PATCH_CORRECTION = 4


class TimeWindow(Model):
    start_time: DateTime
    stop_time: DateTime

    @classmethod
    def of(cls, window: Window) -> "TimeWindow":
        return cls(format_time(window.start), format_time(window.stop))

    def instants(self, pointer: str = "") -> tuple[float, float]:
        """Start and stop in Unix seconds. A bad window is a 400 Problem that names `pointer`."""
        start = member_time(self.start_time, f"{pointer}/startTime").timestamp()
        stop = member_time(self.stop_time, f"{pointer}/stopTime").timestamp()
        if stop <= start:
            raise incorrect(pointer, "stopTime must be later than startTime")
        return start, stop

    def inner(self, pointer: str = "") -> Window:
        """The window rounded inwards to whole seconds."""
        start, stop = self.instants(pointer)
        return Window(math.ceil(start), math.floor(stop))

    def outer(self, pointer: str = "") -> Window:
        """The window rounded outwards to whole seconds."""
        start, stop = self.instants(pointer)
        return Window(math.floor(start), math.ceil(stop))


class UsageThreshold(Model):
    duration: _Amount | UnsetType = UNSET
    total_volume: _Amount | UnsetType = UNSET
    downlink_volume: _Amount | UnsetType = UNSET
    uplink_volume: _Amount | UnsetType = UNSET


class BdtReqData(Model):
    asp_id: Text
    des_time_int: TimeWindow
    num_of_ues: UeCount
    vol_per_ue: UsageThreshold
    nw_area_info: NetworkAreaInfo | UnsetType = UNSET
    dnn: Dnn = ""
    snssai: Snssai | UnsetType = UNSET
    inter_group_id: GroupId = ""
    traffic_des: Text = ""
    notif_uri: Uri = ""
    warn_notif_req: bool | UnsetType = UNSET
    supp_feat: SupportedFeatures = ""
    energy_ind: bool | UnsetType = UNSET


class TransferPolicy(Model):
    trans_policy_id: int
    rec_time_int: TimeWindow
    rating_group: int
    max_bit_rate_dl: str = ""
    max_bit_rate_ul: str = ""


class BdtPolicyData(Model):
    bdt_ref_id: str
    transf_policies: list[TransferPolicy]
    supp_feat: str
    sel_trans_policy_id: int | None = None


class BdtPolicy(Model):
    bdt_pol_data: BdtPolicyData
    bdt_req_data: BdtReqData


class BdtPolicyDataPatch(Model):
    sel_trans_policy_id: int


class BdtReqDataPatch(Model):
    warn_notif_req: bool | UnsetType = UNSET
    notif_uri: NewUri = ""
    energy_ind: bool | UnsetType = UNSET


class PatchBdtPolicy(Model):
    bdt_pol_data: BdtPolicyDataPatch | UnsetType = UNSET
    bdt_req_data: BdtReqDataPatch | UnsetType = UNSET
    sel_trans_policy_id: int | UnsetType = UNSET
    """The selection, where consumers from before the feature PatchCorrection put it."""


class Notification(Model):
    bdt_ref_id: str
    cand_policies: list[TransferPolicy]
    time_window: TimeWindow | UnsetType = UNSET
    nw_area_info: NetworkAreaInfo | UnsetType = UNSET


class DegradationRequest(Model):
    time_window: TimeWindow
    capacity_factor: Annotated[float, Meta(ge=0, le=1)]
    nw_area_info: NetworkAreaInfo | UnsetType = UNSET
    areas: Annotated[tuple[AreaName, ...], Meta(min_length=1, max_length=MAX_AREAS)] = ()
