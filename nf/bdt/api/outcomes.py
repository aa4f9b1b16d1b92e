"""Counting the requests of NEFs and AFs by their outcome."""

import contextlib
from collections.abc import Iterator

from nf.bdt import metrics
from nf.bdt.procedures.negotiation import Created
from nf.bdt.rules.policy import Policy
from nf.sbi.problem import Problem

_REFUSALS = {400: "invalid", 403: "no_capacity", 404: "not_found"}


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
    metrics.REQUESTS.labels(
        "update", "updated" if after.selected == before.selected else moved
    ).inc()


def count_deletion() -> None:
    metrics.REQUESTS.labels("delete", "deleted").inc()
