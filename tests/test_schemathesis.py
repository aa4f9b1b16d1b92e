"""Seeded Schemathesis runs on all five APIs and each of their files, with valid and invalid
requests.

Generated requests alone end in 400 or 404. So every other one is *grounded*: aimed at a resource
that exists, with enough members made sensible for the rest to be stored and sent back.
"""

import contextlib
import itertools
from collections import Counter

import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis.errors import Unsatisfiable

from tests.bdt.af import transfer
from tests.bdt.consumer import wish
from tests.pfd.support import data, management
from tests.support import bindings as bsf
from tests.support.contract import FILES

pytestmark = pytest.mark.slow

CALLBACK = "http://127.0.0.1:9/never-called"
FQDN = "pcf.example.org"
EXAMPLES = 25

_numbers = itertools.count()


def mbs_session():
    tmgi = {"mbsServiceId": f"{next(_numbers):06x}", "plmnId": {"mcc": "001", "mnc": "01"}}
    return {"mbsSessionId": {"tmgi": tmgi}, "pcfFqdn": FQDN}


def bsf_subscription():
    names = {"notifCorreId": "c", "supi": f"imsi-00101{next(_numbers):010}"}
    return {"events": ["PCF_UE_BINDING_REGISTRATION"], "notifUri": CALLBACK, **names}


# For each collection: a body that creates a resource in it, and a query that it accepts.
COLLECTIONS = {
    "/nbsf-management/v1/pcfBindings": (
        lambda: bsf.binding(suppFeat="3f"),
        {"ipv4Addr": "10.45.0.2"},
    ),
    "/nbsf-management/v1/pcf-ue-bindings": (
        lambda: {"supi": bsf.SUPI, "pcfForUeFqdn": FQDN},
        {"supi": bsf.SUPI},
    ),
    "/nbsf-management/v1/pcf-mbs-bindings": (mbs_session, None),
    "/nbsf-management/v1/subscriptions": (bsf_subscription, None),
    "/nnef-pfdmanagement/v1/subscriptions": (
        lambda: {"notifyUri": CALLBACK, "supportedFeatures": "7f"},
        None,
    ),
    "/3gpp-pfd-management/v1/{scsAsId}/transactions": (
        lambda: management(data(f"app{next(_numbers)}")),
        {},
    ),
    "/npcf-bdtpolicycontrol/v1/bdtpolicies": (
        lambda: wish(load=0.0001, aspId=f"asp{next(_numbers)}"),
        None,
    ),
    "/3gpp-bdt/v1/{scsAsId}/subscriptions": (
        lambda: transfer(load=0.0001, aspId=f"asp{next(_numbers)}"),
        {},
    ),
}
RUNS = [
    pytest.param(root, file, id=f"{root.split('/')[1]}-{file.split('/')[0]}")
    for root, files in FILES.items()
    for file in files
]


def ground(case, root, http, base):
    path = root + case.path
    collection = next((name for name in COLLECTIONS if path.startswith(name)), None)
    if not collection:
        case.path_parameters = {"appId": "known"}
        if case.path.endswith("partialpull"):
            case.body = [{"applicationId": "known"}]
        return
    make, query = COLLECTIONS[collection]
    sensible, names = make(), {"scsAsId": "af"}
    if path != collection:
        created = http.post(base + collection.format(**names), json=sensible)
        own = created.headers["location"].rpartition("/")[2]
        names |= dict.fromkeys(("bindingId", "subId", "subscriptionId"), own)
        names |= dict.fromkeys(("transactionId", "bdtPolicyId"), own)
    if path.endswith("{appId}"):
        ((names["appId"], sensible),) = sensible["pfdDatas"].items()
    case.path_parameters = names
    if case.method == "GET" and query is not None:
        case.query = query
    if case.method in ("POST", "PUT") and isinstance(case.body, dict):
        case.body = {**case.body, **sensible}
    if case.method == "PATCH" and "appId" in names and isinstance(case.body, dict):
        case.body = {**case.body, "externalAppId": names["appId"], "pfds": sensible["pfds"]}
    if case.method == "PATCH" and root == "/3gpp-bdt/v1" and isinstance(case.body, dict):
        case.body = {**case.body, "selectedPolicy": 1}


@pytest.mark.parametrize(("root", "file"), RUNS)
def test_no_server_error_and_no_response_outside_its_schema(root, file, openapi, spawn, redis):
    import requests
    import schemathesis
    from schemathesis import GenerationMode, checks

    # Without a notifier, no generated URI is ever called. `interop` would echo FQDNs that
    # Release 17 forbids, as it is meant to.
    environment = {"NF_BSF__DIALECT": "strict", "NF_BSF__REPLACE": "always"}
    server = spawn("serve", "--redis-url", redis.url, "--no-notifier", env=environment)
    http = requests.Session()
    http.trust_env, http.max_redirects = False, 1
    http.post(
        f"{server.url}/3gpp-pfd-management/v1/af/transactions", json=management(data("known"))
    )
    conformance = [
        checks.status_code_conformance,
        checks.content_type_conformance,
        checks.response_headers_conformance,
        checks.response_schema_conformance,
    ]
    turns, successes = itertools.cycle((True, False)), Counter()

    def exercise(case):
        if next(turns):
            ground(case, root, http, server.url)
        response = case.call(base_url=server.url + root, session=http, allow_redirects=False)
        successes[case.operation.label] += response.status_code < 300
        case.validate_response(response, checks=conformance)
        # TS 29.122 prescribes a 500 with reports for a transaction whose applications all fail.
        assert response.status_code < 500 or b'"failureCode"' in response.content, response.text

    schema = schemathesis.openapi.from_dict(openapi.document(file))
    seeded = settings(
        max_examples=EXAMPLES, phases=[Phase.generate], suppress_health_check=list(HealthCheck)
    )
    for operation in (result.ok() for result in schema.get_all_operations()):
        for mode in GenerationMode:
            with contextlib.suppress(Unsatisfiable):
                seeded(given(operation.as_strategy(generation_mode=mode))(exercise))()
        assert successes[operation.label], f"{operation.label} never succeeded"
