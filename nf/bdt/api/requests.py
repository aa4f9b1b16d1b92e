"""Request bodies as real consumers send them."""

from typing import Any, TypeVar

from nf.sbi.body import convert, parse_json, without_empty_lists
from nf.sbi.message import Request

T = TypeVar("T")

_KINDS_OF_PLACE = ("tais", "ncgis", "ecgis", "gRanNodeIds", "geographicAreas", "civicAddresses")


def read_body(request: Request, kind: type[T]) -> T:
    return convert(tolerated(parse_json(request.body)), kind)


def tolerated(value: Any) -> Any:
    """Without the empty lists beside a real place. Lists that are all empty stay, and are refused:
    left out, they would mean the default area or, in a degradation, every area.
    """
    if isinstance(value, list):
        return list(map(tolerated, value))
    if not isinstance(value, dict):
        return value
    if any(map(value.get, _KINDS_OF_PLACE)):
        return without_empty_lists(value)
    return {name: tolerated(each) for name, each in value.items()}
