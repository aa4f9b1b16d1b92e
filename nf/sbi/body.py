"""JSON bodies: decoding within limits, and errors that name the member."""

import re
from typing import Any, TypeVar

import msgspec

from nf.sbi.problem import Problem, incorrect, malformed, missing
from nf.sbi.types import EXPECTED

T = TypeVar("T")

MAX_DEPTH = 32

_decode = msgspec.json.Decoder().decode
_MISSING = re.compile(r"Object missing required field `(.*)`")
_REGEX = "Expected `str` matching regex "


def parse_json(body: bytes) -> Any:
    try:
        value = _decode(body)
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise malformed(f"the body is not valid JSON: {error}") from None
    except RecursionError:
        raise _too_deep() from None
    if body.count(b"{") + body.count(b"[") > MAX_DEPTH:
        _check_depth(value)
    return value


def convert(value: Any, kind: type[T]) -> T:
    """Converts parsed JSON to a model. Raises a 400 Problem if it does not fit."""
    try:
        return msgspec.convert(value, kind, builtin_types=(bytes,))
    except msgspec.ValidationError as error:
        raise _problem(error, kind) from None


def decode(body: bytes, kind: type[T]) -> T:
    return convert(parse_json(body), kind)


def merge_patch(target: Any, patch: Any) -> Any:
    """Applies a JSON merge patch (RFC 7396). Neither argument is changed."""
    if not isinstance(patch, dict):
        return patch
    merged = dict(target) if isinstance(target, dict) else {}
    for name, value in patch.items():
        if value is None:
            merged.pop(name, None)
        else:
            merged[name] = merge_patch(merged.get(name), value)
    return merged


def without_empty_lists(value: Any) -> Any:
    """Drops the members that are `[]`. Real consumers send that when they mean to omit one."""
    if isinstance(value, dict):
        return {name: without_empty_lists(each) for name, each in value.items() if each != []}
    return [without_empty_lists(each) for each in value] if isinstance(value, list) else value


def explain(error: msgspec.ValidationError) -> tuple[str, str]:
    """The JSON pointer of the member at fault, and the reason."""
    reason, _, path = str(error).partition(" - at `$")
    pointer = re.sub(r"\[(\d+)\]", r".\1", path.rstrip("`")).replace("[...]", ".*")
    pointer = pointer.replace(".", "/")
    if absent := _MISSING.fullmatch(reason):
        return f"{pointer}/{absent[1]}", "is required"
    if expected := EXPECTED.get(reason.removeprefix(_REGEX)):
        return pointer, f"must be {expected}"
    return pointer, reason.replace("`", "").replace("Expected", "expected", 1)


def _problem(error: msgspec.ValidationError, kind: type[Any]) -> Problem:
    pointer, reason = explain(error)
    if not pointer:
        return malformed(f"the body has the wrong form: {reason}")
    member = pointer.split("/")[1]
    fields = msgspec.structs.fields(kind) if hasattr(kind, "__struct_fields__") else ()
    optional = any(field.encode_name == member and not field.required for field in fields)
    mandatory = not optional or member in getattr(kind, "conditional", ())
    if mandatory and reason == "is required":
        return missing(pointer)
    return incorrect(pointer, reason, mandatory=mandatory)


def _check_depth(value: Any) -> None:
    level = [value]
    for _ in range(MAX_DEPTH):
        level = [
            child
            for parent in level
            if isinstance(parent, dict | list)
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if isinstance(child, dict | list)
        ]
        if not level:
            return
    raise _too_deep()


def _too_deep() -> Problem:
    return malformed(f"the body is nested deeper than the limit of {MAX_DEPTH} levels")
