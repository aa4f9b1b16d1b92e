"""The OpenAPI document of the admin API, made from its handlers' types."""

import inspect
from collections.abc import Iterator, Sequence
from http import HTTPStatus
from typing import Any

import msgspec

from nf import __version__
from nf.ops.operations import ROOT, Operation, OperationInput

Json = dict[str, Any]

_FILE = {"schema": {"type": "string", "format": "binary"}}
_FAILURES = (400, 401, 403, 404, 409, 413, 414, 415, 503)


class InvalidParam(msgspec.Struct):
    param: str
    reason: str


class ProblemDetails(msgspec.Struct, rename="camel"):
    """RFC 9457. `errors` has every line of a longer message."""

    title: str
    status: int
    detail: str
    cause: str | msgspec.UnsetType = msgspec.UNSET
    invalid_params: list[InvalidParam] | msgspec.UnsetType = msgspec.UNSET
    errors: list[str] | msgspec.UnsetType = msgspec.UNSET


def document(operations: Sequence[Operation]) -> Json:
    types = [ProblemDetails, *dict.fromkeys(kind for each in operations for kind in _bodies(each))]
    references, components = msgspec.json.schema_components(
        types, ref_template="#/components/schemas/{name}"
    )
    schemas = dict(zip(types, references, strict=True))
    paths: Json = {}
    for each in operations:
        paths.setdefault(ROOT + each.path, {})[each.method.lower()] = _operation(each, schemas)
    whole: Json = _portable(
        {
            "openapi": "3.1.0",
            "info": {"title": "nf-cluster admin API", "version": __version__},
            "security": [{"token": []}, {}],
            "paths": paths,
            "components": {
                "schemas": components,
                "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
            },
        }
    )
    return whole


def _answers(operation: Operation) -> dict[int, Any]:
    return dict(operation.answers or {200: operation.types["return"]})


def _bodies(operation: Operation) -> Iterator[Any]:
    kinds = (operation.types.get("body", bytes), *_answers(operation).values())
    return (kind for kind in kinds if kind not in (bytes, type(None)))


def _operation(operation: Operation, schemas: dict[Any, Json]) -> Json:
    def content(kind: Any, media: str = "application/json") -> Json:
        if kind is type(None):
            return {}
        return {"content": {"*/*": {}} if kind is bytes else {media: {"schema": schemas[kind]}}}

    summary, _, more = inspect.cleandoc(operation.handler.__doc__ or "").partition("\n\n")
    failure = content(ProblemDetails, "application/problem+json")
    bodies = {status: content(kind) for status, kind in _answers(operation).items()}
    described = {
        "operationId": operation.name,
        "tags": [operation.path.split("/")[1]],
        "summary": summary,
        "description": more,
        "parameters": list(_parameters(operation)),
        "responses": {
            str(status): {"description": HTTPStatus(status).phrase, **body}
            for status, body in (bodies | dict.fromkeys(_FAILURES, failure)).items()
        },
    }
    if operation.takes_file:
        described["requestBody"] = {
            "required": True,
            "content": {"application/octet-stream": _FILE},
        }
    elif "body" in operation.types:
        described["requestBody"] = {"required": True, **content(operation.types["body"])}
    return described


def _parameters(operation: Operation) -> Iterator[Json]:
    for name in operation.variables:
        text = {"type": "string", "minLength": 1}
        yield {"name": name, "in": "path", "required": True, "schema": text}
    for field in msgspec.structs.fields(operation.types.get("query", OperationInput)):
        schema = msgspec.json.schema(field.type)
        # A parameter is left out, and never null.
        choices = [each for each in schema.pop("anyOf", ()) if each.get("type") != "null"]
        schema |= choices[0] if choices else {}
        about = {"description": schema.pop("description")} if "description" in schema else {}
        if not field.required and field.default not in (None, ""):
            schema["default"] = field.default
        place = {"name": field.encode_name, "in": "query", "required": field.required}
        yield place | about | {"schema": schema}


def _portable(value: Any) -> Any:
    """Rewrites each pattern for JSON Schema, which has `$` where Python needs `\\Z`."""
    if isinstance(value, dict):
        return {
            name: each.replace("\\Z", "$") if name == "pattern" else _portable(each)
            for name, each in value.items()
        }
    return list(map(_portable, value)) if isinstance(value, list) else value
