"""What holds for each operation in 3GPP's files, whichever service answers it."""

import json
import re

from tests.support.bindings import SUPI, patch, problem

PLMN = {"mcc": "001", "mnc": "01"}
TMGIS = [{"tmgi": {"mbsServiceId": f"00000{n}", "plmnId": PLMN}} for n in (1, 2)]
TWO_VALUES = {
    "ipv4Addr": ["192.0.2.1", "192.0.2.2"],
    "ipv6Prefix": ["2001:db8::1/128", "2001:db8::2/128"],
    "macAddr48": ["00-00-5e-00-53-01", "00-00-5e-00-53-02"],
    "snssai": ['{"sst":1}', '{"sst":2}'],
    "mbs-session-id": list(map(json.dumps, TMGIS)),
    "supi": [SUPI, "imsi-001010000000002"],
}


def single_valued_parameters(openapi):
    for root, files in openapi.FILES.items():
        for path, item in openapi.document(files[-1])["paths"].items():
            for parameter in item.get("get", {}).get("parameters", ()):
                if (
                    parameter["in"] == "query"
                    and parameter.get("schema", {}).get("type") != "array"
                ):
                    yield root + re.sub(r"\{\w+\}", "x", path), parameter["name"]


async def test_a_parameter_with_one_value_is_refused_with_two(node, openapi):
    parameters = list(single_valued_parameters(openapi))
    assert len(parameters) > 12
    for path, name in parameters:
        one, other = TWO_VALUES.get(name, ["1", "2"])
        twice = await node.http.get(path, params={name: [one, other]})
        assert problem(twice) == (400, "INVALID_QUERY_PARAM", f"query {name}"), path
        once = await node.http.get(path, params={name: one})
        repeated = await node.http.get(path, params={name: [one, one]})
        assert (repeated.status_code, repeated.content) == (once.status_code, once.content)


async def test_every_patch_is_taken_under_the_labels_that_real_consumers_give_it(node):
    for api in node.app.apis:
        for route in (route for route in api.routes if route.method == "PATCH"):
            path = api.root + re.sub(r"\{\w+\}", "x", route.path)
            proper = await patch(node.http, path, {})
            assert proper.status_code != 415
            for media in ("application/json", "application/json-patch+json; charset=utf-8"):
                assert (await patch(node.http, path, {}, media)).content == proper.content, path
