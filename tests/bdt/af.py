"""What an AF does."""

from tests.bdt.consumer import wish
from tests.support.bindings import patch

NORTH = "/3gpp-bdt/v1"
SUBSCRIPTIONS = f"{NORTH}/af1/subscriptions"


def transfer(start=8, stop=11, load=0.5, **members):
    """A Bdt for `load` hours of the default area's downlink."""
    request = wish(start, stop, load)
    return {
        "volumePerUE": request["volPerUe"],
        "numberOfUEs": request["numOfUes"],
        "desiredTimeWindow": request["desTimeInt"],
        "supportedFeatures": "3f",
        **members,
    }


def warned_at(receiver):
    return {"notificationDestination": f"{receiver.url}/af", "warnNotifEnabled": True}


async def subscribe(http, body, scs_as_id="af1"):
    response = await http.post(f"{NORTH}/{scs_as_id}/subscriptions", json=body)
    assert response.status_code == 201, response.text
    assert response.headers["location"] == response.json()["self"]
    return response.json()


async def choose(http, subscription, number, **members):
    return await patch(http, subscription["self"], {"selectedPolicy": number, **members})


async def booked(http, body, scs_as_id="af1"):
    response = await choose(http, await subscribe(http, body, scs_as_id), 1)
    assert response.status_code == 200, response.text
    return response.json()


def offered(policies):
    return {policy["bdtPolicyId"]: policy["timeWindow"] for policy in policies}
