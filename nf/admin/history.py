"""Searching the history by an operator's filters, for the admin API and the console."""

import re
from dataclasses import asdict

from nf.admin.calls import Filters
from nf.admin.ues import interpretations
from nf.base.pasted import pasted
from nf.bsf.procedures.operator.criteria import Criteria, CriterionError
from nf.history.asking import OFF, ue_from, wanted_from
from nf.history.call_search import CallSearch, WantedCalls
from nf.history.search import HistoryPage, Wanted
from nf.ops.times import Period
from nf.services import Services


def call_search(services: Services) -> CallSearch:
    return CallSearch(services.history, services.recorder.stored, services.store)


def notices_if_off(services: Services) -> list[str]:
    return [] if services.settings.history.enabled else [OFF]


async def wanted_calls(
    services: Services, filters: Filters, period: Period, reason: str = "", *, errors: bool = False
) -> WantedCalls:
    """The calls that the filters of Rx sessions mean. Raises UserError for a bad address."""
    given, gpsis = asdict(filters), list[str]()
    if filters.supi and filters.gpsi:
        gpsis = ue_from({"gpsi": given.pop("gpsi")}).gpsis
    return WantedCalls(
        wanted_from(given, period, errors=errors),
        re.sub("[ -]", "_", pasted(reason).lower()),
        gpsis,
        pasted(filters.pcscf or ""),
        pasted(filters.pcf or ""),
        await services.rx_status.health() if filters.pcscf or filters.pcf else [],
    )


async def timeline(
    services: Services, text: str, bound: Criteria | None, limit: int, cursor: str
) -> tuple[Criteria, HistoryPage]:
    """The events of the UE that a search text names, and the criteria that have found them.

    `bound` are the criteria that have found a binding. Without one, a number may be a SUPI or a
    GPSI, and the history decides. Raises CriterionError if the text is not understood.
    """
    candidates = [bound] if bound else [each for each in interpretations(text) if each.names_ue]
    page, refusals = None, list[CriterionError]()
    for wanted in candidates:
        try:
            found = await services.history.page(Wanted(wanted), limit, cursor)
        except CriterionError as refusal:
            refusals.append(refusal)
            continue
        if found.items:
            return wanted, found
        page = page or (wanted, found)
    if not page:
        raise refusals[-1]
    return page
