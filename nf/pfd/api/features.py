"""Agreeing on features with an SMF or an AF, and on where an AF's failure reports go."""

import logging

import msgspec
from msgspec import UNSET
from msgspec.structs import replace

from nf.notifier.guard import ForbiddenTargetError, Guard
from nf.pfd.model import AfFeature, PfdManagement, negotiate_with_af, wants_reports
from nf.sbi.body import explain
from nf.sbi.problem import incorrect_query, invalid_query
from nf.sbi.types import SupportedFeatures, format_features

log = logging.getLogger(__name__)


def negotiated(asked: PfdManagement, guard: Guard) -> PfdManagement:
    """An AF's request with only the features that we grant.

    If we may not call its destination, the AF is granted no reports, but its PFDs are accepted.
    """
    if asked.supported_features is UNSET:
        return asked
    features = negotiate_with_af(asked.supported_features)
    if asked.notification_destination and wants_reports(asked.supported_features):
        try:
            guard.check_uri(asked.notification_destination)
        except ForbiddenTargetError as error:
            features ^= AfFeature.PFD_MGMT_NOTIFICATION
            about = {"reason": f"notificationDestination: {error}"}
            log.warning("an AF is not granted PfdMgmtNotification", extra=about)
    return replace(asked, supported_features=format_features(features))


def check_destination(current: PfdManagement, new: PfdManagement, guard: Guard) -> PfdManagement:
    """Returns `new`, after checking a changed `notificationDestination`.

    If reports are negotiated and we may not call the new destination, this raises a Problem.
    """
    moved = new.notification_destination not in ("", current.notification_destination)
    if moved and wants_reports(new.supported_features or current.supported_features):
        guard.check_member(new.notification_destination, "/notificationDestination")
    return new


def offered_features(query: dict[str, list[str]], parameter: str) -> str | None:
    """The features that a caller offers in a query parameter, or None if that is absent."""
    if not (values := query[parameter]):
        return None
    if len(set(values)) > 1:
        raise invalid_query(parameter, "is given more than once")
    try:
        msgspec.convert(values[0], SupportedFeatures)
    except msgspec.ValidationError as error:
        raise incorrect_query(parameter, explain(error)[1]) from None
    return values[0]
