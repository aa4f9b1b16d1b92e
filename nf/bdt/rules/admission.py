"""The checks that a request must pass before it is planned. Each refusal is a 400 Problem."""

from msgspec import UNSET
from msgspec.structs import replace

from nf.bdt.model.data_types import BdtReqData, Feature
from nf.bdt.model.timeline import DAY, Window
from nf.bdt.rules.plan import Plan
from nf.bdt.rules.policy import negotiate_features, volumes
from nf.bdt.settings import BdtSettings
from nf.sbi.problem import incorrect, missing
from nf.sbi.types import Snssai

MAX_AREA_DAYS = 4096
"""The most ledger pages, of one area and one day each, that a request may touch."""


class Admission:
    """Completes and checks requests by the settings of this replica."""

    def __init__(self, settings: BdtSettings) -> None:
        self._horizon_days = settings.horizon_days
        self._asps = {asp.id: asp for asp in settings.asps}

    def completed(self, request: BdtReqData) -> BdtReqData:
        """The request, with a missing DNN or S-NSSAI filled in from its provider's settings.

        See TS 29.554 clause 4.2.2.2.
        """
        if not (asp := self._asps.get(request.asp_id)):
            return request
        snssai = request.snssai
        if snssai is UNSET and asp.sst is not None:
            snssai = Snssai(asp.sst, asp.sd or "")
        return replace(request, dnn=request.dnn or asp.dnn, snssai=snssai)

    def window(self, request: BdtReqData, now: int) -> Window:
        """Checks the request, and returns what is still to come of its desired window."""
        desired, days = request.des_time_int.inner("/desTimeInt"), self._horizon_days
        if not (window := desired.after(now)):
            reason = "is wholly in the past" if desired.stop <= now else "holds no whole second"
            raise incorrect("/desTimeInt", reason)
        if window.stop > now + days * DAY:
            raise incorrect("/desTimeInt", f"stopTime is beyond the horizon of {days} days")
        if not any(volumes(request)):
            reason = "needs a downlinkVolume, uplinkVolume or totalVolume above 0"
            raise incorrect("/volPerUe", reason)
        notifies = negotiate_features(request) & Feature.BDT_NOTIFICATION_5G
        if notifies and request.warn_notif_req and not request.notif_uri:
            raise missing("/notifUri", "is required with warnNotifReq")
        return window


def areas_touched(plan: Plan, request: BdtReqData, window: Window) -> list[str]:
    areas = plan.areas_of(request.nw_area_info)
    if len(areas) * len(window.days) > MAX_AREA_DAYS:
        reason = f"its days times the {len(areas)} areas exceed the limit of {MAX_AREA_DAYS}"
        raise incorrect("/desTimeInt", reason)
    return areas
