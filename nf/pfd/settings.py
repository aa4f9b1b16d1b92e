"""The `pfd` section of the settings."""

from typing import Annotated

from nf.base.settings import SettingsSection, about, duration


class PfdSettings(SettingsSection, frozen=True):
    enabled: Annotated[bool, about("Serve Nnef_PFDmanagement.")] = True
    northbound: Annotated[bool, about("Serve the TS 29.122 API, by which AFs provision.")] = True
    caching_time: Annotated[
        int,
        duration(
            "Seconds that a consumer may cache what it fetched; 0 names none.", ge=0, le=10**9
        ),
    ] = 3600
    append_notify: Annotated[
        bool, about("Post notifications to `{notifyUri}/notify` rather than to `notifyUri`.")
    ] = False
    max_applications: Annotated[
        int,
        about(
            "Most applications held, or in one file. A store that already has more keeps them,"
            " and takes a file with as many.",
            ge=1,
        ),
    ] = 50_000
    max_subscriptions: Annotated[int, about("Most subscriptions held; more get 403.", ge=1)] = (
        10_000
    )
