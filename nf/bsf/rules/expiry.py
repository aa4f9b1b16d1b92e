"""When a subscription ends by itself (the ExpTime feature of TS 29.521)."""

import time

from nf.bsf.model import EXP_TIME, BsfSubscription
from nf.bsf.rules.staleness import unix_ms
from nf.bsf.settings import Dialect
from nf.sbi.problem import incorrect
from nf.sbi.types import member_time, parse_features


def granted(subscription: BsfSubscription, dialect: Dialect) -> str:
    """The expiry granted to a subscription, or "" for none.

    An invalid or past time raises a Problem. The consumer must offer ExpTime. Outside the `strict`
    dialect, it may instead omit `suppFeat`.
    """
    silent = not isinstance(subscription.supp_feat, str) and dialect != "strict"
    if not (subscription.expiry and (silent or _agreed(subscription))):
        return ""
    member_time(subscription.expiry, "/expiry", mandatory=False)
    if expired(subscription):
        raise incorrect("/expiry", "must be in the future", mandatory=False)
    return subscription.expiry


def expired(subscription: BsfSubscription) -> bool:
    return bool(subscription.expiry) and unix_ms(subscription.expiry) <= wall_ms()


def may_expire(subscription: BsfSubscription) -> bool:
    """Whether the time in the store's schedule of expiries applies to this subscription.

    A replica of an older release does not know `expiry`, and drops it whenever it rewrites the
    state. So the ExpTime feature counts too. Such a replica drops the feature only when it answers
    a PUT, and that answer tells the consumer that no expiry holds.
    """
    return bool(subscription.expiry) or _agreed(subscription)


def _agreed(subscription: BsfSubscription) -> bool:
    return bool(parse_features(subscription.supp_feat or "") & EXP_TIME)


def wall_ms() -> int:
    """The time on the wall clock, by which a subscriber gives its expiry."""
    return time.time_ns() // 1_000_000
