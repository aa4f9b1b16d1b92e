"""The schema of the chart's `config`, made from the settings. `make docs` writes it.

It refuses only what nf would. A value may also be text, as in the environment, and a key may be in
either case.
"""

import json

from msgspec import inspect as types

from nf.base import durations
from nf.config import Settings
from tests.deploy.files import CHART

FILE = CHART / "values.schema.json"
_BEGINNING = '    "settings": '
_MEMBERS = {"properties", "patternProperties"}
_NUMBER = r"^\s*-?[0-9.eE+-]+\s*$"
_DURATION = rf"(?i)^\s*([0-9.e+-]+|([0-9.]+\s*({'|'.join(durations.UNITS)})\s*)+)\s*$"


def any_case(words):
    return f"(?i)^({'|'.join(words)})$"


def schema_of(kind, *, timed=False):
    match kind:
        case types.Metadata():
            return schema_of(kind.type, timed=bool((kind.extra or {}).get("duration")))
        case types.UnionType():
            (given,) = (each for each in kind.types if not isinstance(each, types.NoneType))
            return schema_of(given, timed=timed)
        case types.StructType():
            members = {field.encode_name: schema_of(field.type) for field in kind.fields}
            return {
                "type": ["object", "null"],
                "additionalProperties": False,
                "patternProperties": {f"(?i)^{name}$": each for name, each in members.items()},
            }
        case types.BoolType():
            words = ("true", "false", "yes", "no", "on", "off", "0", "1")
            return {"type": ["boolean", "string", "null"], "pattern": any_case(words)}
        case types.IntType() | types.FloatType():
            number = "integer" if isinstance(kind, types.IntType) else "number"
            bounds = {"minimum": kind.ge, "exclusiveMinimum": kind.gt, "maximum": kind.le}
            text = {"pattern": _DURATION if timed else _NUMBER}
            return {"type": [number, "string", "null"], **text, **_given(bounds)}
        case types.StrType():
            bounds = {"minLength": kind.min_length, "maxLength": kind.max_length}
            return {"type": ["string", "null"], **_given(bounds)}
        case types.LiteralType():
            return {"type": ["string", "null"], "pattern": any_case(kind.values)}
        case types.VarTupleType():
            return {"type": ["array", "string", "null"], "items": schema_of(kind.item_type)}
        case types.DictType():
            return {"type": ["object", "string", "null"]}
    raise TypeError(kind)


def _given(bounds):
    return {name: value for name, value in bounds.items() if value is not None}


def _laid_out(value, indent):
    """A line for each setting."""
    if not _MEMBERS & {*value, *value.get("items", ())}:
        return json.dumps(value)
    inner = indent + "  "

    def member(name, each):
        if name in _MEMBERS:
            lines = (f'{inner}  "{key}": {_laid_out(v, inner + "  ")}' for key, v in each.items())
            return "{\n" + ",\n".join(lines) + f"\n{inner}}}"
        return _laid_out(each, inner) if name == "items" else json.dumps(each)

    lines = (f'{inner}"{name}": {member(name, each)}' for name, each in value.items())
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


def current():
    """The file's own part, with the settings as its last definition."""
    settings = schema_of(types.type_info(Settings))
    # The templates look for the sections in lower case.
    sections = settings.pop("patternProperties").values()
    settings["properties"] = dict(zip(Settings.__struct_fields__, sections, strict=True))
    own = FILE.read_text().partition(_BEGINNING)[0]
    return f"{own}{_BEGINNING}{_laid_out(settings, '    ')}\n  }}\n}}\n"


if __name__ == "__main__":
    FILE.write_text(current())
