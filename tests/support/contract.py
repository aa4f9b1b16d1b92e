"""Holding messages against 3GPP's OpenAPI files."""

import functools
import json
import os
import re
from pathlib import Path

import yaml
from openapi_schema_validator import OAS30Validator, oas30_format_checker

ROOT = Path(__file__).parents[2]
DIRECTORY = ROOT / os.environ.get("OPENAPI_3GPP_DIR", "../shared/3gpp/openapi")
ABSENT = f"3GPP's OpenAPI files are not in {DIRECTORY}: set OPENAPI_3GPP_DIR"

BSF = "rel-17/TS29521_Nbsf_Management.yaml"
PFD = "rel-17/TS29551_Nnef_PFDmanagement.yaml"
PFD_NORTHBOUND = "rel-17/TS29122_PfdManagement.yaml"
BDT = "rel-16/TS29554_Npcf_BDTPolicyControl.yaml"
BDT_NORTHBOUND = "rel-19/TS29122_ResourceManagementOfBdt.yaml"


def latest(file):
    return "rel-19/" + file.partition("/")[2]


# For each API: the file of the release that it was first built to, and that of Release 19.
FILES = {
    "/nbsf-management/v1": (BSF, latest(BSF)),
    "/nnef-pfdmanagement/v1": (PFD, latest(PFD)),
    "/3gpp-pfd-management/v1": (PFD_NORTHBOUND, latest(PFD_NORTHBOUND)),
    "/npcf-bdtpolicycontrol/v1": (BDT, latest(BDT)),
    "/3gpp-bdt/v1": (BDT_NORTHBOUND,),
}


@functools.cache
def available():
    return (DIRECTORY / BSF).is_file()


@functools.cache
def document(file):
    return yaml.load((DIRECTORY / file).read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))


def check_schema(file, schema, value):
    """`schema` is the name of a component, or a schema that may refer to components. What is held
    against the first file of an API is held against its later one too.
    """
    if available():
        for each in next((files for files in FILES.values() if files[0] == file), [file]):
            _check_value(each, schema, value)


def _check_value(file, schema, value):
    if isinstance(schema, str):
        schema = {"$ref": f"#/components/schemas/{schema}"}
    whole = {"allOf": [schema], "components": document(file)["components"]}
    errors = OAS30Validator(whole, format_checker=oas30_format_checker).iter_errors(value)
    found = [f"{error.json_path}: {error.message}" for error in errors if not _excused(error)]
    assert not found, f"outside the schema in {file}: {found}"


def _excused(error):
    """Release 19 forbids an IpEndPoint with both address families. Earlier ones allow it, Open5GS
    sends it, and a binding is answered as it was registered.
    """
    both = {"required": ["ipv4Address", "ipv6Address"]}
    return (error.validator, error.validator_value) == ("not", both)


def check_response(response, file=None):
    """Checks an httpx response's status, required headers, media type and body, against `file`
    or else against each of its API's files that has the operation.
    """
    if not available():
        return
    path, method = response.request.url.raw_path.decode().partition("?")[0], response.request.method
    root = next((root for root in FILES if path.startswith(root + "/")), None)
    files = () if not root else (file,) if file else FILES[root]
    operations = {file: _operation(file, path.removeprefix(root), method) for file in files}
    for file, operation in [pair for pair in operations.items() if pair[1]] or [(None, None)]:
        _check_against(response, file, operation)


def _check_against(response, file, operation):
    declared = {}
    if operation:
        responses = operation["responses"]
        assert str(response.status_code) in responses or response.is_error, (file, response)
        declared = _resolved(file, responses.get(str(response.status_code), {}))
    for name, header in declared.get("headers", {}).items():
        assert name in response.headers or not header.get("required"), f"no {name} header"
    media = response.headers.get("content-type")
    # Release 19 wants a PCF's address in every 403 for an MBS binding, even one for a token.
    forbidden = response.status_code == 403 and b"EXISTING_BINDING" not in response.content
    if (content := declared.get("content")) and not (forbidden and file == latest(BSF)):
        assert media in content, f"{media} is not one of {list(content)}"
        _check_value(file, content[media]["schema"], json.loads(response.content))
    elif response.is_error and response.request.method != "HEAD":
        assert media == "application/problem+json"
        _check_value(BSF, "TS29571.ProblemDetails", response.json())
    elif operation:
        assert not response.content


def _operation(file, path, method):
    paths = document(file)["paths"]
    for template in sorted(paths, key=lambda template: template.count("{")):
        if re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", template), path):
            return paths[template].get(method.lower())
    return None


def _resolved(file, item):
    while "$ref" in item:
        parts, item = item["$ref"].split("/")[1:], document(file)
        for part in parts:
            item = item[part]
    return item
