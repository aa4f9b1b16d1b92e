"""Turning what an operator has typed or pasted into a search of the history."""

from nf.base.errors import UserError
from nf.base.pasted import pasted, session_in
from nf.bsf.procedures.operator.criteria import Criteria, CriterionError
from nf.events.settings import HistorySettings
from nf.events.store import EventStore
from nf.history.search import Wanted
from nf.ops.times import Period

OFF = "the history is off (history.enabled), so nothing new is kept"


def value_of(name: str, text: str | None) -> str | None:
    """A filter's value, if it is given. An unset shell variable must not widen a search."""
    if text is not None and not pasted(text):
        raise UserError(f"{name} is empty")
    return text and pasted(text)


def ue_from(given: dict[str, str | None], prefix: str = "") -> Criteria:
    """The UE that `address`, `supi` and `gpsi` name. Errors put `prefix` before those names."""
    names = ("address", "supi", "gpsi")
    try:
        return Criteria(**{name: value_of(prefix + name, given.get(name)) for name in names})
    except CriterionError as error:
        raise UserError(f"{prefix}{error.criterion}: {error}") from None


def wanted_from(
    given: dict[str, str | None], period: Period, prefix: str = "", *, errors: bool = False
) -> Wanted:
    """The events of the UE and the `session` that are given."""
    session = session_in(value_of(f"{prefix}session", given.get("session")) or "")
    return Wanted(ue_from(given, prefix), session, errors, since=period.since, until=period.until)


async def why_nothing(stored: EventStore, settings: HistorySettings) -> str:
    """Why a search has found no event."""
    if any((await stored.sizes()).values()):
        return "no event matches"
    if not settings.enabled:
        return "the history is empty"
    return "the history is empty: nothing has happened, or the replicas have history.enabled off"
