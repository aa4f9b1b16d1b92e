"""Our NFProfiles (TS 29.510 clause 6.1.6.2.2), one for each NF type that we serve."""

from collections.abc import Sequence
from datetime import UTC, datetime
from ipaddress import ip_address, ip_network
from typing import Any

from yarl import URL

from nf.nrf.address import is_address
from nf.nrf.settings import NrfSettings
from nf.sbi.types import format_date_time

# The API versions in the OpenAPI files of Release 19.
_VERSIONS = {
    "nbsf-management": "1.5.0",
    "nnef-pfdmanagement": "1.4.0",
    "npcf-bdtpolicycontrol": "1.4.0",
    "3gpp-pfd-management": "1.4.0",
    "3gpp-bdt": "1.4.0",
}


def build_profile(
    nf_type: str,
    instance_id: str,
    settings: NrfSettings,
    api_root: str,
    *,
    services: Sequence[str],
    address: str,
    checks_tokens: bool,
    recovered: float = 0,
    site: str = "",
) -> dict[str, Any]:
    """Builds one NFProfile. `address`, if any, is one that the name in `api_root` resolves to.

    `recovered` is when the store was last new, emptied or restored. A later `recoveryTime` tells
    peers that their state is lost, so a restart of our own must never change it.
    """
    url = URL(api_root)
    fqdn, ipv4, ipv6 = _host(url.raw_host or "")
    _, port_ipv4, port_ipv6 = _host(address or url.raw_host or "")
    endpoint = {
        "ipv4Address": port_ipv4,
        "ipv6Address": port_ipv6,
        "transport": "TCP",
        "port": url.port,
    }
    shared = {
        "scheme": url.scheme,
        "nfServiceStatus": "REGISTERED",
        "fqdn": fqdn,
        "ipEndPoints": [_given(endpoint)],
        # free5GC's clients take the prefix for the whole API root.
        "apiPrefix": api_root if settings.dialect == "free5gc" else url.raw_path.rstrip("/"),
        "oauth2Required": checks_tokens or None,
    }
    return _given(
        {
            "nfInstanceId": instance_id,
            "nfType": nf_type,
            "nfStatus": "REGISTERED",
            "recoveryTime": _time(recovered) if recovered else None,
            "heartBeatTimer": settings.heartbeat,
            "plmnList": [{"mcc": plmn[:3], "mnc": plmn[4:]} for plmn in settings.plmns],
            "sNssais": [_snssai(text) for text in settings.snssais],
            "fqdn": fqdn,
            "ipv4Addresses": ipv4 and [ipv4],
            "ipv6Addresses": ipv6 and [ipv6],
            "priority": settings.priority,
            "capacity": settings.capacity,
            "locality": settings.locality or site,
            "bsfInfo": _bsf_info(settings) if nf_type == "BSF" else None,
            "nfServices": [_service(name, shared) for name in services],
        }
    )


def _service(name: str, shared: dict[str, Any]) -> dict[str, Any]:
    versions = [{"apiVersionInUri": "v1", "apiFullVersion": _VERSIONS[name]}]
    return _given({"serviceInstanceId": name, "serviceName": name, "versions": versions, **shared})


def _bsf_info(settings: NrfSettings) -> dict[str, Any]:
    networks = [ip_network(text) for text in settings.ue_networks]
    ipv4 = [{"start": str(n[0]), "end": str(n[-1])} for n in networks if n.version == 4]
    ipv6 = [{"start": f"{n[0]}/128", "end": f"{n[-1]}/128"} for n in networks if n.version == 6]
    return _given(
        {
            "dnnList": list(settings.dnns),
            "ipDomainList": list(settings.ip_domains),
            "ipv4AddressRanges": ipv4,
            # free5GC refuses a prefix length here, which the schema demands.
            "ipv6PrefixRanges": None if settings.dialect == "free5gc" else ipv6,
        }
    )


def _host(host: str) -> tuple[str, str, str]:
    """The host as a name, an IPv4 address and an IPv6 address, two of which are empty."""
    if not is_address(host):
        return host, "", ""
    address = ip_address(host)
    return ("", str(address), "") if address.version == 4 else ("", "", str(address))


def _snssai(text: str) -> dict[str, Any]:
    sst, _, sd = text.partition("-")
    return _given({"sst": int(sst), "sd": sd.lower()})


def _given(members: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in members.items() if value not in (None, "", [])}


def _time(moment: float) -> str:
    return format_date_time(datetime.fromtimestamp(round(moment, 3), UTC))
