"""Bindings for tests."""

import json

from loadtest.paths import BINDINGS, BSF

UE_BINDINGS = f"{BSF}/pcf-ue-bindings"
MBS_BINDINGS = f"{BSF}/pcf-mbs-bindings"
SUBSCRIPTIONS = f"{BSF}/subscriptions"

SUPI = "imsi-001010000000001"
PCF_A = "aaaaaaaa-0000-4000-8000-000000000001"
PCF_B = "bbbbbbbb-0000-4000-8000-000000000002"


def binding(**members):
    """A valid PcfBinding. A member given as None is left out."""
    whole = {
        "supi": SUPI,
        "ipv4Addr": "10.45.0.2",
        "dnn": "internet",
        "snssai": {"sst": 1},
        "pcfFqdn": "pcf.example.org",
        **members,
    }
    return {name: value for name, value in whole.items() if value is not None}


async def create(http, collection, body):
    """The path of the new resource, which any replica answers for."""
    response = await http.post(collection, json=body)
    assert response.status_code == 201, response.text
    return BSF + response.headers["location"].partition(BSF)[2]


async def register(http, **members):
    return await create(http, BINDINGS, binding(**members))


async def discover(http, collection=BINDINGS, **query):
    encoded = {
        name.replace("_", "-"): json.dumps(value) if isinstance(value, dict) else value
        for name, value in query.items()
    }
    return await http.get(collection, params=encoded)


async def found(http, member="pcfFqdn", **query):
    """That member of the binding discovered, or else the status."""
    response = await discover(http, **query)
    return response.json()[member] if response.status_code == 200 else response.status_code


async def patch(http, path, body, media="application/merge-patch+json"):
    return await http.patch(path, content=json.dumps(body), headers={"content-type": media})


def problem(response):
    """Status, cause and the member at fault."""
    assert response.headers["content-type"] == "application/problem+json"
    body = response.json()
    assert body["status"] == response.status_code
    return body["status"], body.get("cause"), body.get("invalidParams", [{}])[0].get("param")


def buckets(redis):
    return [key for key in redis.keys() if key.startswith(b"nf:b:")]  # noqa: SIM118
