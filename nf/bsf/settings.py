"""The `bsf` section of the settings."""

from typing import Annotated, Literal

from nf.base.settings import SettingsSection, about, duration

Dialect = Literal["interop", "strict", "early-r15"]
Replace = Literal["same-ue", "always", "never"]


class BsfSettings(SettingsSection, frozen=True):
    enabled: Annotated[bool, about("Serve Nbsf_Management.")] = True
    dialect: Annotated[
        Dialect,
        about(
            "`interop` also takes what Open5GS and free5GC send; `strict` keeps to the letter;"
            " `early-r15` behaves as V15.0.0 and V15.1.0."
        ),
    ] = "interop"
    replace: Annotated[
        Replace,
        about(
            "Which bindings with the same address, domain, DNN and slice a registration replaces:"
            " those of the same SUPI, those of any UE, or none. `always` suits a core that leaves"
            " bindings behind and reuses their addresses. With `never`, a retry also makes a"
            " second binding, and a discovery does not pick the newest of several matches."
        ),
    ] = "same-ue"
    match_ipv6_subnet: Annotated[
        bool,
        about(
            "Let any address in the same /64 find a binding of an IPv6 /128. Open5GS registers a"
            " /128, and phones then choose another address in its /64. Give the commands the"
            " same value. A binding stored or patched without it is covered after the next sweep."
            " One starts with the replica, and within five minutes of such a registration."
        ),
    ] = False
    max_age: Annotated[
        float,
        duration(
            "Seconds since its last registration or patch until a binding is removed; 0 for never."
            " No known PCF refreshes a binding, so set it above your longest session.",
            ge=0,
        ),
    ] = 0
    sweep_interval: Annotated[
        float,
        duration(
            "Seconds between sweeps, which repair the indexes and the count of bindings, and apply"
            " `max_age`. A fault of Redis or of a worker also starts one.",
            gt=0,
        ),
    ] = 3600
