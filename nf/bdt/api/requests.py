"""What BDT's APIs do with every request: read its body as real consumers send it, and count its
outcome.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, TypeVar

from nf.bdt import metrics
from nf.bdt.procedures.negotiation import Created
from nf.bdt.rules.policy import Policy
from nf.sbi.body import convert, parse_json, without_empty_lists
from nf.sbi.message import Request
from nf.sbi.problem import Problem

T = TypeVar("T")

_KINDS_OF_PLACE = ("tais", "ncgis", "ecgis", "gRanNodeIds", "geographicAreas", "civicAddresses")

_REFUSALS = {400: "invalid", 403: "no_capacity", 404: "not_found"}


def read_body(request: Request, kind: type[T]) -> T:
    return convert(tolerated(parse_json(request.body)), kind)


def tolerated(value: Any) -> Any:
    """A JSON body without the empty lists that consumers send beside a list of places.

    If an object has only empty lists of places, they stay, and decoding refuses them. Without them,
    the request would mean the default area or, in a degradation, every area.
    """
    if isinstance(value, list):
        return list(map(tolerated, value))
    if not isinstance(value, dict):
        return value
    if any(map(value.get, _KINDS_OF_PLACE)):
        return without_empty_lists(value)
    return {name: tolerated(each) for name, each in value.items()}


@contextlib.contextmanager
def counting_refusals(operation: str) -> Iterator[None]:
    try:
        yield
    except Problem as problem:
        if outcome := _REFUSALS.get(problem.status):
            metrics.REQUESTS.labels(operation, outcome).inc()
        raise


def count_creation(created: Created) -> None:
    new = "booked" if created.policy.booking else "offered"
    metrics.REQUESTS.labels("create", "equivalent" if created.existed else new).inc()


def count_update(before: Policy, after: Policy) -> None:
    moved = "selected" if after.booking else "freed"
    outcome = "updated" if after.selected == before.selected else moved
    metrics.REQUESTS.labels("update", outcome).inc()


def count_deletion() -> None:
    metrics.REQUESTS.labels("delete", "deleted").inc()
