"""What a NEF and an operator do, for the tests of BDT policy control."""

import time
from datetime import UTC, datetime

from nf.bdt.settings import BdtSettings
from nf.bdt.store.keys import CONDITIONS
from nf.bdt.store.policies import BdtStore
from nf.ops.audit import read_audit
from tests.support.bindings import patch
from tests.support.node import eventually

POLICIES = "/npcf-bdtpolicycontrol/v1/bdtpolicies"
DEGRADATIONS = "/admin/v1/bdt/degradations"
HOUR = 3600
MIDNIGHT = (int(time.time()) // 86400 + 2) * 86400
"""Hours in the tests count from here."""
GIGABIT_HOUR = 10**9 * HOUR // 8
"""The bytes that the default area carries in an hour."""

TWO_AREAS = [
    {"name": "north", "tais": ["001-01-000001"], "downlink": "100 Mbps"},
    {"name": "south", "tais": ["001-01-000002"], "ncgis": ["001-01-00000000a"]},
]
_UNITS = {"bps": 1, "Kbps": 10**3, "Mbps": 10**6, "Gbps": 10**9}


def stamp(moment):
    return datetime.fromtimestamp(moment, UTC).isoformat().replace("+00:00", "Z")


def hours(start, stop):
    return between(MIDNIGHT + start * HOUR, MIDNIGHT + stop * HOUR)


def between(start, stop):
    return {"startTime": stamp(start), "stopTime": stamp(stop)}


def rate(text):
    number, unit = text.split()
    return int(number) * _UNITS[unit]


def tais(*codes):
    return {"tais": [{"plmnId": {"mcc": "001", "mnc": "01"}, "tac": f"{c:06x}"} for c in codes]}


def wish(start=8, stop=11, load=0.5, **members):
    """A BdtReqData for `load` hours of the default area's downlink."""
    return {
        "aspId": "asp",
        "desTimeInt": hours(start, stop),
        "numOfUes": 1000,
        "volPerUe": {"downlinkVolume": round(load * GIGABIT_HOUR / 1000)},
        "suppFeat": "7",
        **members,
    }


def warned_at(receiver):
    return {"notifUri": f"{receiver.url}/bdt", "warnNotifReq": True}


async def create(http, request):
    """The new policy's path, and its BdtPolicyData."""
    response = await http.post(POLICIES, json=request)
    assert response.status_code == 201, response.text
    data = response.json()["bdtPolData"]
    return f"{POLICIES}/{response.headers['location'].rpartition('/')[2]}", data


async def select(http, path, number):
    return await patch(http, path, {"bdtPolData": {"selTransPolicyId": number}})


async def book(http, request, number=1):
    path, _ = await create(http, request)
    assert (await select(http, path, number)).status_code == 200
    return path


async def read(http, path):
    return (await http.get(path)).json()["bdtPolData"]


async def degrade(node, start, stop, factor=0, **members):
    body = {"timeWindow": hours(start, stop), "capacityFactor": factor, **members}
    response = await node.ops.post(DEGRADATIONS, json=body)
    assert response.status_code == 201, response.text
    return response


async def settled(store):
    """Waits until every booking has been reviewed and every warning delivered."""
    policies = BdtStore(store, BdtSettings())

    async def quiet():
        state = await policies.conditions.review_state()
        waiting = any([(await group.outbox.backlog())[0] for group in policies.groups])
        return state.conditions.version and not state.unreviewed and not waiting

    await eventually(quiet)


async def recorded(store):
    """The actions of operators in the audit record, oldest first."""
    entries = (await read_audit(store, 100)).items
    return [entry.action for entry in reversed(entries) if entry.door != "northbound"]


def holds_no_policy(redis):
    return not any(key.startswith(b"nf:{bdt}") for key in set(redis.keys()) - {CONDITIONS})


def windows(offers):
    return [offer["recTimeInt"] for offer in offers]


def faults(response):
    assert response.status_code == 400, response.text
    return [item["param"] for item in response.json()["invalidParams"]]
