"""The data types of TS 29.551 clause 5.6 and of TS 29.122 clause 5.11.2."""

from enum import IntFlag
from typing import Annotated, Any

from msgspec import UNSET, Meta, UnsetType

from nf.sbi.types import (
    ONE_LINE,
    Identifier,
    Model,
    SupportedFeatures,
    Uri,
    matching,
    parse_features,
)

MAX_NAMED = 1024
"""The most applications that a subscription may name, or that one store call looks up by name."""

RULE_FIELDS = ("flowDescriptions", "urls", "domainNames")

Rules = Annotated[
    tuple[Annotated[str, matching(*ONE_LINE, max_length=2048)], ...], Meta(min_length=1)
]
DurationSec = Annotated[int, Meta(ge=0, le=2**53)]


class Feature(IntFlag):
    """The features of Nnef_PFDmanagement that we support."""

    PARTIAL_UPDATE = 1 << 0
    DOMAIN_NAME_PROTOCOL = 1 << 1
    PFD_CHG_SUBS_UPDATE = 1 << 2
    PARTIAL_PULL = 1 << 4
    CACHING_TIMER = 1 << 6
    PFD_DETERMINATION = 1 << 7
    """It covers `immRep` and `sourceNfType`, which a consumer also gets without offering it."""


_SUPPORTED = sum(Feature)


def negotiate(offered: str) -> Feature:
    """The features that both we and a consumer of Nnef_PFDmanagement support."""
    return Feature(parse_features(offered) & _SUPPORTED)


class AfFeature(IntFlag):
    """The features of the northbound API that we support (TS 29.122 clause 5.11.4)."""

    DOMAIN_NAME_PROTOCOL = 1 << 0
    PFD_MGMT_NOTIFICATION = 1 << 1
    EN_NB = 1 << 5
    PATCH_UPDATE = 1 << 6


def negotiate_with_af(offered: str) -> AfFeature:
    return AfFeature(parse_features(offered) & sum(AfFeature))


def wants_reports(features: str | UnsetType) -> bool:
    """Whether an AF with these features is to be told what an SMF could not apply."""
    return AfFeature.PFD_MGMT_NOTIFICATION in negotiate_with_af(features or "")


class Pfd(Model):
    """PfdContent in TS 29.551. One with nothing but its id stands for a removal."""

    pfd_id: Identifier
    flow_descriptions: Rules = ()
    urls: Rules = ()
    domain_names: Rules = ()
    dn_protocol: Identifier = ""
    source_nf_type: Identifier = ""


class PfdDataForApp(Model):
    application_id: str
    pfds: tuple[Pfd, ...] = ()
    partial_flag: bool = False
    pfd_timestamp: str = ""


class ApplicationForPfdRequest(Model):
    application_id: str
    pfd_timestamp: str | UnsetType = UNSET


class PfdSubscription(Model):
    notify_uri: Uri
    supported_features: SupportedFeatures
    application_ids: Annotated[
        tuple[Identifier, ...], Meta(min_length=1, max_length=MAX_NAMED)
    ] = ()


class SubscriptionRequest(PfdSubscription):
    """A subscription as it is asked for. `immRep` concerns only the answer, and is not stored."""

    imm_rep: bool = False


class SubscriptionWithReport(SubscriptionRequest):
    """The answer to a request with `immRep`: the subscription and the current PFDs."""

    pfds: tuple[Pfd, ...] = ()


class PfdChangeNotification(Model):
    application_id: str
    removal_flag: bool = False
    partial_flag: bool = False
    pfds: tuple[Pfd, ...] = ()


class PfdChangeReport(Model):
    application_id: tuple[str, ...]
    pfd_error: Any = None


class PfdData(Model):
    external_app_id: Identifier
    pfds: dict[str, Pfd]
    allowed_delay: DurationSec | None = None


class PfdManagement(Model):
    pfd_datas: Annotated[dict[str, PfdData], Meta(min_length=1)]
    supported_features: SupportedFeatures | UnsetType = UNSET
    notification_destination: Uri = ""


class PfdManagementPatch(Model):
    """A transaction's patch without its `pfdDatas`. Those can be checked only after the merge."""

    notification_destination: Uri | UnsetType | None = UNSET


class PfdReport(Model):
    external_app_ids: list[str]
    failure_code: str
