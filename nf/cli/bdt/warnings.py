"""Saying which bookings do not fit, and whether their consumers are warned of that."""

from collections.abc import Sequence

from nf.base.words import counted
from nf.bdt.procedures.forecast import Forecast
from nf.bdt.procedures.views import PolicyView, WarningState
from nf.cli.terminal.output import print_line, print_warning

WARNING_STATES: dict[WarningState | None, str] = {
    "delivered": "warned",
    "sending": "being warned",
    "failing": "delivery failing",
    "reviewing": "being reviewed",
    "no-candidate": "no other window",
    "off": "warnings off",
}
_CLAUSES: dict[str | None, str] = {
    "warned": "will be warned",
    "already-warned": "keeps its earlier warning",
    "delivered": "has been warned",
    "sending": "is being warned",
    "failing": "cannot be reached with its warning",
    "reviewing": "is yet to be reviewed",
    "no-candidate": "cannot be warned: no other window fits",
    "off": "gets no warnings",
    "fits": "fits again",
}
_MOST_NAMED = 20
_SEE_LIST = "see nf bdt list --overbooked"


def warn_of_overbooked(policies: Sequence[PolicyView]) -> None:
    if policies:
        _warn(len(policies), dry_run=False)
        _name([(policy, _CLAUSES[policy.warning]) for policy in policies], _SEE_LIST)


def print_forecast(forecast: Forecast, *, dry_run: bool, name_overbooked: bool = True) -> None:
    """Names the bookings that a change leaves without room, and then the others that it affects."""
    overbooked = {policy.id for policy in forecast.overbooked if name_overbooked}
    named = [(each.policy, _CLAUSES[each.outcome]) for each in forecast.consequences]
    if dry_run:
        named = [(policy, clause.replace("will", "would")) for policy, clause in named]
    advice = "add --json" if dry_run and overbooked else _SEE_LIST
    if overbooked:
        _warn(len(overbooked), dry_run=dry_run)
        _name([each for each in named if each[0].id in overbooked], advice)
    if others := [each for each in named if each[0].id not in overbooked]:
        subject = counted(len(others), "other booking" if overbooked else "booking")
        print_line(f"This {'would concern' if dry_run else 'concerns'} {subject}:", err=True)
        _name(others, advice)


def _warn(count: int, *, dry_run: bool) -> None:
    verb = "would no longer fit" if dry_run else f"no longer fit{'s' * (count == 1)}"
    print_warning(f"{counted(count, 'booking')} {verb} the capacity:")


def _name(policies: Sequence[tuple[PolicyView, str]], advice: str) -> None:
    for policy, clause in policies[:_MOST_NAMED]:
        asp = policy.resource.bdt_req_data.asp_id
        print_line(f"  {policy.id} of {asp}, which {clause}", err=True)
    if (rest := len(policies) - _MOST_NAMED) > 0:
        print_line(f"  and {rest:,} more: {advice}", err=True)
