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
FILES = {
    "/nbsf-management/v1": BSF,
    "/nnef-pfdmanagement/v1": PFD,
    "/3gpp-pfd-management/v1": PFD_NORTHBOUND,
    "/npcf-bdtpolicycontrol/v1": BDT,
}


@functools.cache
def available():
    return (DIRECTORY / BSF).is_file()


@functools.cache
def document(file):
    return yaml.load((DIRECTORY / file).read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))


def check_schema(file, schema, value):
    """`schema` is the name of a component, or a schema that may refer to components."""
    if not available():
        return
    if isinstance(schema, str):
        schema = {"$ref": f"#/components/schemas/{schema}"}
    whole = {"allOf": [schema], "components": document(file)["components"]}
    errors = OAS30Validator(whole, format_checker=oas30_format_checker).iter_errors(value)
    found = [f"{error.json_path}: {error.message}" for error in errors]
    assert not found, f"outside the schema in {file}: {found}"


def check_response(response, file=None):
    """Checks an httpx response's status, required headers, media type and body."""
    if not available():
        return
    path, method = response.request.url.raw_path.decode().partition("?")[0], response.request.method
    root = next((root for root in FILES if path.startswith(root + "/")), None)
    file = file or FILES.get(root)
    operation = root and _operation(file, path.removeprefix(root), method)
    declared = {}
    if operation:
        responses = operation["responses"]
        assert str(response.status_code) in responses or response.is_error, response
        declared = _resolved(file, responses.get(str(response.status_code), {}))
    for name, header in declared.get("headers", {}).items():
        assert name in response.headers or not header.get("required"), f"no {name} header"
    media = response.headers.get("content-type")
    if content := declared.get("content"):
        assert media in content, f"{media} is not one of {list(content)}"
        check_schema(file, content[media]["schema"], json.loads(response.content))
    elif response.is_error and method != "HEAD":
        assert media == "application/problem+json"
        check_schema(BSF, "TS29571.ProblemDetails", response.json())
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
