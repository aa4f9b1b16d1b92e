"""The `nrf` settings: where the NRF is, what our profiles say, and whether to watch PCFs."""

from ipaddress import ip_network
from typing import Annotated, Literal

from nf.base.settings import SettingsSection, about, duration
from nf.http.settings import is_api_root
from nf.sbi.types import Dnn, NfInstanceId, matching

Dialect = Literal["standard", "free5gc"]
OwnType = Literal["BSF", "NEF", "PCF"]
Plmn = Annotated[str, matching(r"[0-9]{3}-[0-9]{2,3}", "MCC-MNC, such as 999-70")]
Slice = Annotated[
    str,
    matching(
        r"(?:1?[0-9]{1,2}|2[0-4][0-9]|25[0-5])(?:-[0-9A-Fa-f]{6})?",
        "SST or SST-SD, such as 1-00000a",
    ),
]


class NrfSettings(SettingsSection, frozen=True):
    uri: Annotated[str, about("The NRF, as `scheme://host:port`; turns registration on.")] = ""
    scp_uri: Annotated[
        str, about("An SCP to reach the NRF through. Without `uri`, the SCP picks the NRF.")
    ] = ""
    dialect: Annotated[
        Dialect, about("`free5gc` writes the profiles as free5GC needs them, and never subscribes.")
    ] = "standard"
    heartbeat: Annotated[
        int,
        duration(
            "The `heartBeatTimer` to propose, in seconds; the NRF decides. Three heartbeats are"
            " sent in each such period, and at least one every 20 seconds.",
            ge=1,
            le=3600,
        ),
    ] = 10
    timeout: Annotated[float, duration("Seconds to wait for an answer from the NRF.", gt=0)] = 3
    instance_ids: Annotated[
        dict[OwnType, NfInstanceId],
        about(
            "Instance ids by NF type, which must differ between sites. One not given is made once"
            " and kept in the store."
        ),
    ] = {}  # noqa: RUF012
    plmns: Annotated[
        tuple[Plmn, ...], about("`plmnList`, each as `MCC-MNC`; empty takes the NRF's.")
    ] = ()
    snssais: Annotated[
        tuple[Slice, ...], about("`sNssais`, each as `SST` or `SST-SD`; empty serves all.")
    ] = ()
    locality: Annotated[str, about("The profiles' `locality`; empty takes `server.site`.")] = ""
    priority: Annotated[int, about("The profiles' `priority`; lower wins.", ge=0, le=65535)] = 0
    capacity: Annotated[int, about("The profiles' `capacity`, a weight.", ge=0, le=65535)] = 100
    dnns: Annotated[tuple[Dnn, ...], about("DNNs in `bsfInfo`; empty serves all.")] = ()
    ip_domains: Annotated[tuple[str, ...], about("IP domains in `bsfInfo`; empty serves all.")] = ()
    ue_networks: Annotated[
        tuple[str, ...], about("UE address ranges in `bsfInfo`, as CIDR; empty serves all.")
    ] = ()
    watch_pcfs: Annotated[
        bool, about("Remove the bindings of a PCF that stays deregistered for `pcf_grace`.")
    ] = False
    pcf_grace: Annotated[
        float,
        duration(
            "Seconds that a PCF may be missing from the NRF and keep its bindings. Make it several"
            " times as long as a PCF needs to register again.",
            gt=0,
        ),
    ] = 300

    def __post_init__(self) -> None:
        for name, uri in (("uri", self.uri), ("scp_uri", self.scp_uri)):
            if uri and not is_api_root(uri):
                raise ValueError(f"{name} must look like http://nrf.example.org:7777")
        if self.watch_pcfs and not self.enabled:
            raise ValueError("watch_pcfs needs uri or scp_uri")
        if len({value.lower() for value in self.instance_ids.values()}) < len(self.instance_ids):
            raise ValueError("instance_ids must differ from each other")
        for network in self.ue_networks:
            try:
                ip_network(network)
            except ValueError as error:
                raise ValueError(f"ue_networks: {error}") from None

    @property
    def enabled(self) -> bool:
        return bool(self.uri or self.scp_uri)
