"""The notifier's settings (`notifier`): where callbacks may go, and how they are retried."""

from typing import Annotated

from nf.base.settings import SettingsSection, about, duration
from nf.notifier.guard import Guard


class NotifierSettings(SettingsSection, frozen=True):
    enabled: Annotated[bool, about("Run a notifier inside `nf serve`.")] = True
    allow: Annotated[
        tuple[str, ...],
        about(
            "Host names, `*.suffix` patterns and networks that callbacks may name; empty is any."
            " A host passes if its name is listed, or if all its addresses are.",
            reloadable=True,
        ),
    ] = ()
    via_scp: Annotated[
        bool, about("Send callbacks through the SCP of `nrf.scp_uri`, except those to AFs.")
    ] = False
    timeout: Annotated[float, duration("Seconds for one attempt, redirects included.", gt=0)] = 5
    max_reply_bytes: Annotated[int, about("Largest reply read.", ge=1024)] = 1 << 20
    concurrency: Annotated[
        int,
        about(
            "Deliveries under way at once, per service. Those that take over 0.1 s do not count,"
            " up to 16,384 in all.",
            ge=1,
        ),
    ] = 1024
    retry_initial: Annotated[
        float,
        duration(
            "Seconds before the first retry. Each back-off is twice the last, and is shortened at"
            " random by up to half.",
            gt=0,
        ),
    ] = 0.5
    retry_max: Annotated[float, duration("Longest back-off, in seconds.", gt=0)] = 60
    drop_after: Annotated[
        float, duration("Seconds of nothing but failure until a subscription is dropped.", gt=0)
    ] = 86400
    lease: Annotated[
        float, duration("Seconds until another notifier takes over from a dead one.", ge=0.3)
    ] = 5

    def __post_init__(self) -> None:
        Guard(self.allow)
