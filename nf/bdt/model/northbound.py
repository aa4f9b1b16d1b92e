"""The data types of TS 29.122 clause 5.4.2, which AFs use."""

from enum import IntFlag
from typing import Annotated, Any

import msgspec
from msgspec import UNSET, Meta, UnsetType, field

from nf.bdt.model.data_types import NewUri, TimeWindow, UeCount, UsageThreshold
from nf.bdt.model.places import MAX_PLACES, NetworkAreaInfo
from nf.sbi.body import explain
from nf.sbi.types import Model, SupportedFeatures, Text, Uri

MAX_DESCRIBED_BYTES = 16 * 1024

_FEW = Meta(max_length=MAX_PLACES)


class AfFeature(IntFlag):
    BDT = 1
    LOC_BDT_5G = 2
    GROUP_ID = 4
    BDT_NOTIFICATION_5G = 8
    EN_NB = 16
    ASP_ID_5G = 32


class _Coordinates(Model):
    lon: Annotated[float, Meta(ge=-180, le=180)]
    lat: Annotated[float, Meta(ge=-90, le=90)]


class _Shape(Model):
    """The members of a GeographicArea (TS 29.572) that we check: its shape and its points."""

    shape: Text
    point: _Coordinates | UnsetType = UNSET
    point_list: Annotated[tuple[_Coordinates, ...], Meta(min_length=3, max_length=15)] = ()

    def __post_init__(self) -> None:
        if self.point is UNSET and not self.point_list:
            raise ValueError("needs a point or a pointList")


class _Described(Model):
    """An AF's location in forms that the plan cannot list, such as shapes and civic addresses.

    They do not affect planning. They are stored as they came, for the AF to read again.
    """

    geographic_areas: Annotated[tuple[dict[str, Any], ...], _FEW] = ()
    civic_addresses: Annotated[tuple[dict[str, Text], ...], _FEW] = ()

    def __post_init__(self) -> None:
        described = (
            getattr(self, name) for name in self.__struct_fields__ if name != "nw_area_info"
        )
        if len(msgspec.json.encode(list(described))) > MAX_DESCRIBED_BYTES:
            raise ValueError(f"is over the limit of {MAX_DESCRIBED_BYTES} bytes")
        try:
            msgspec.convert(self.geographic_areas, tuple[_Shape, ...])
        except msgspec.ValidationError as error:
            raise ValueError("geographicAreas{} {}".format(*explain(error))) from None


class LocationArea(_Described):
    cell_ids: Annotated[tuple[Text, ...], _FEW] = ()
    enode_b_ids: Annotated[tuple[Text, ...], _FEW] = ()
    routing_area_ids: Annotated[tuple[Text, ...], _FEW] = ()
    tracking_area_ids: Annotated[tuple[Text, ...], _FEW] = ()


class LocationArea5G(_Described):
    nw_area_info: NetworkAreaInfo | UnsetType = UNSET


class AfTransferPolicy(Model):
    bdt_policy_id: int
    time_window: TimeWindow
    rating_group: int
    max_downlink_bandwidth: int = 0
    max_uplink_bandwidth: int = 0


class Bdt(Model):
    """The members of a Bdt that the AF gives."""

    volume_per_ue: UsageThreshold = field(name="volumePerUE")
    number_of_ues: UeCount = field(name="numberOfUEs")
    desired_time_window: TimeWindow
    supported_features: SupportedFeatures = ""
    asp_id: Text = ""
    location_area: LocationArea | UnsetType = UNSET
    location_area_5g: LocationArea5G | UnsetType = field(default=UNSET, name="locationArea5G")
    selected_policy: int | UnsetType = UNSET
    external_group_id: Text = ""
    notification_destination: Uri = ""
    warn_notif_enabled: bool | UnsetType = UNSET
    traffic_des: Text = ""
    energy_ind: bool | UnsetType = UNSET


class BdtResource(Bdt, kw_only=True):
    """A Bdt as the AF reads it, with the members that we add."""

    link: str = field(name="self")
    reference_id: str
    transfer_policies: list[AfTransferPolicy]


class BdtPatch(Model):
    selected_policy: int
    warn_notif_enabled: bool | UnsetType = UNSET
    notification_destination: NewUri = ""
    energy_ind: bool | UnsetType = UNSET


class ExNotification(Model):
    bdt_ref_id: str
    cand_policies: list[AfTransferPolicy]
    time_window: TimeWindow | UnsetType = UNSET
    location_area_5g: LocationArea5G | UnsetType = field(default=UNSET, name="locationArea5G")


class AfTerms(Model):
    """The AF that owns a policy, and the parts of its request that a BdtReqData cannot hold."""

    scs_as_id: str
    features: int
    reference_id: str = ""
    """Set when a PUT negotiates anew. Until then it is empty, and the policy's id serves."""
    external_group_id: str = ""
    location_area: LocationArea | UnsetType = UNSET
    location_area_5g: LocationArea5G | UnsetType = UNSET
    """The area without its `nwAreaInfo`, which the BdtReqData holds."""
