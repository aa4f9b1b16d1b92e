"""The demonstration's data. Its names and addresses are examples, and are never dialled."""

import time
from collections.abc import Iterator
from typing import Any

from loadtest.paths import BSF_SUBSCRIPTIONS, PFD, transactions_of
from nf.sbi.types import format_time

Json = dict[str, Any]

VOICE_PCF = "pcf1.core.example.org"
FAILING = "smf-west"

SETTINGS = """
[diameter]
enabled = true
n5 = true
origin_host = "bsf.core.example.org"
pcfs = {{ "pcf1.core.example.org" = "127.0.0.1:{pcf_port}" }}

[[bdt.areas]]
name = "city"
tais = ["001-01-000001"]
downlink = "2 Gbps"
uplink = "400 Mbps"
periods = [
  {{ start = "22:00", stop = "06:00", downlink = "6 Gbps", rating_group = 10 }},
  {{ start = "17:00", stop = "21:00", downlink = "800 Mbps", rating_group = 30 }},
]

[[bdt.areas]]
name = "coast"
tais = ["001-01-000002"]
downlink = "800 Mbps"
uplink = "200 Mbps"
periods = [{{ start = "23:00", stop = "07:00", downlink = "1500 Mbps", rating_group = 10 }}]
"""

_APPLICATIONS = (
    "video",
    "music",
    "maps",
    "conferencing",
    "games",
    "messaging",
    "updates",
    "banking",
)
_HOUR = 3600
# The provider, its area, how many hours from now it may begin and must end, and terabytes.
_TRANSFERS = (
    ("car-firmware", 1, 2, 26, 7.0),
    ("video-preload", 1, 20, 46, 9.0),
    ("map-updates", 1, 1, 9, 1.8),
    ("game-patches", 1, 28, 40, 2.5),
    ("meter-readings", 2, 3, 30, 1.6),
    ("camera-backup", 2, 24, 47, 2.2),
    ("fleet-telemetry", 2, 1, 7, 0.5),
)


def binding(number: int) -> Json:
    """The UEs with an even number have the PCF that speaks Diameter."""
    pcf = f"pcf{number % 2 + 1}.core.example.org"
    return {
        "supi": f"imsi-00101{number + 1:010}",
        "gpsi": f"msisdn-1202555{number + 100:04}",
        "ipv4Addr": f"10.45.{number // 250}.{number % 250 + 2}",
        "ipv6Prefix": f"2001:db8:45:{number + 1:x}::/64",
        "dnn": "iot" if number % 7 == 6 else "internet",
        "snssai": {"sst": 3, "sd": "00000a"} if number % 7 == 6 else {"sst": 1},
        "pcfFqdn": pcf,
        **({} if number % 2 else {"pcfDiamHost": pcf, "pcfDiamRealm": "core.example.org"}),
    }


def voice_binding(number: int) -> Json:
    addresses = {
        "ipv4Addr": f"10.46.0.{number + 2}",
        "ipv6Prefix": f"2001:db8:46:{number + 1:x}::/64",
    }
    return binding(number) | addresses | {"dnn": "ims"}


def translated_binding(number: int, port: int) -> Json:
    """A voice binding whose PCF has only N5, at this port of loopback."""
    members = voice_binding(number) | {
        "pcfIpEndPoints": [{"ipv4Address": "127.0.0.1", "port": port}]
    }
    return {n: v for n, v in members.items() if not n.startswith(("pcfFqdn", "pcfDiam"))}


def subscriptions(callback: str) -> Iterator[tuple[str, str, Json]]:
    """Each with its consumer and its collection."""
    events = [f"PCF_PDU_SESSION_BINDING_{each}" for each in ("REGISTRATION", "DEREGISTRATION")]
    for number in range(3):
        body = {"events": events, "notifUri": f"{callback}nef", "notifCorreId": str(number)}
        yield "NEF", BSF_SUBSCRIPTIONS, body | {"supi": binding(number)["supi"]}
    for smf in ("smf-east", "smf-north", FAILING):
        body = {"notifyUri": callback + smf, "supportedFeatures": "0"}
        yield "SMF", f"{PFD}/subscriptions", body


def catalogue() -> Json:
    def pfds(number: int, name: str) -> list[Json]:
        flow = f"permit out 6 from 198.51.100.{16 * number}/28 443 to assigned"
        names = [f"{name}.example.com", f"cdn.{name}.example.net"]
        return [
            {"pfdId": "names", "domainNames": names, "dnProtocol": "TLS_SNI"},
            {"pfdId": "servers", "flowDescriptions": [flow]},
        ][: 1 + (number % 3 != 2)]

    each = enumerate(_APPLICATIONS)
    return {"applications": [{"applicationId": name, "pfds": pfds(n, name)} for n, name in each]}


def af_transaction() -> tuple[str, Json]:
    pfd = {"pfdId": "live", "urls": ["^https://live\\.example\\.org/"]}
    data = {"externalAppId": "live-sport", "pfds": {"live": pfd}}
    return transactions_of("sport-portal"), {"pfdDatas": {"live-sport": data}}


def transfers(callback: str) -> Iterator[Json]:
    for name, area, start, stop, terabytes in _TRANSFERS:
        place = {"plmnId": {"mcc": "001", "mnc": "01"}, "tac": f"{area:06x}"}
        yield {
            "aspId": name,
            "desTimeInt": _window(start, stop),
            "numOfUes": 20_000,
            "volPerUe": {
                "downlinkVolume": round(terabytes * 5e7),
                "uplinkVolume": round(terabytes * 2e6),
            },
            "nwAreaInfo": {"tais": [place]},
            "notifUri": f"{callback}{name}",
            "warnNotifReq": True,
            "suppFeat": "7",
        }


def degradation() -> Json:
    return {"timeWindow": _window(10, 15), "capacityFactor": 0.7, "areas": ["coast"]}


def _window(start: int, stop: int) -> Json:
    hour = int(time.time()) // _HOUR * _HOUR
    return {
        "startTime": format_time(hour + start * _HOUR),
        "stopTime": format_time(hour + stop * _HOUR),
    }
