"""Finding bindings from the text of a search box, and gathering what else is known of a UE."""

import contextlib
import re
from dataclasses import dataclass

from nf.admin.subscribers import SubscriberHealth, subscribers_to
from nf.base.errors import NotFoundError
from nf.base.paging import Page
from nf.bsf.model import BsfSubscription
from nf.bsf.procedures.operator.criteria import Criteria, CriterionError
from nf.bsf.procedures.operator.search import FoundBinding
from nf.bsf.rules import terms
from nf.bsf.rules.record import is_id
from nf.rx.procedures.status import RxSession
from nf.sbi.types import INSTANCE_ID
from nf.services import Services

MOST_BINDINGS = 100
_LABELLED = re.compile(r"(address|subnet|supi|gpsi|pcf)(?::\s*|\s+)(.+)", re.IGNORECASE | re.ASCII)


@dataclass(frozen=True, slots=True)
class UeDetails:
    subscriptions: list[tuple[SubscriberHealth, BsfSubscription]]
    rx_sessions: list[RxSession]


def interpretations(text: str) -> list[Criteria]:
    """The criteria that a search text may mean, likeliest first.

    Raises CriterionError for a malformed value, such as an address that is not valid.
    """
    text = text.strip()
    if not text:
        return [Criteria()]
    if labelled := _LABELLED.fullmatch(text):
        return [Criteria(**{labelled[1].lower(): labelled[2]})]
    if re.fullmatch(INSTANCE_ID, text):
        return [Criteria(pcf_id=text)]
    if re.match(r"(imsi|nai|gci|gli)-", text, re.IGNORECASE | re.ASCII):
        return [Criteria(supi=text)]
    if re.match(r"(msisdn-|extid-|\+)", text, re.IGNORECASE | re.ASCII):
        return [Criteria(gpsi=text)]
    found = []
    if "@" in text or re.fullmatch(r"[0-9][0-9 ()-]*", text):
        found = [Criteria(supi=text), Criteria(gpsi=text)]
    with contextlib.suppress(CriterionError):
        address = Criteria(address=text)
        if "/" not in text:
            return [*found, address] if text.isdigit() else [address, *found]
        # A UE's own IPv6 prefix is found at once, and a subnet only by reading every binding.
        own = ":" in text and (address.address_term or b"..")[1] >= 64
        return [address, Criteria(subnet=text)] if own else [Criteria(subnet=text)]
    if not found and re.fullmatch(r"[0-9.]+(/.*)?|[0-9a-fA-F]*:[0-9a-fA-F]*:[0-9a-fA-F:./]*", text):
        return [Criteria(subnet=text) if "/" in text else Criteria(address=text)]
    return found or [Criteria(pcf=text)]


async def look_up(
    services: Services, text: str, limit: int, cursor: str
) -> tuple[Criteria, Page[FoundBinding]]:
    """Finds bindings by id, or by the first interpretation of the text that finds any.

    Returns the criteria that were used, and one page of the bindings.
    """
    search = services.bsf.search
    if is_id(text.strip().lower()):
        with contextlib.suppress(NotFoundError):
            return Criteria(), Page([await search.get(text)], None)
        return Criteria(), Page([], None)
    candidates = interpretations(text)
    for wanted in candidates:
        page = await search.page(wanted, limit, cursor)
        if page.items or page.next:
            return wanted, page
    return candidates[0], page


async def ue_details(
    services: Services, wanted: Criteria, bindings: list[FoundBinding] | None = None
) -> UeDetails:
    """The subscriptions and Rx sessions of the UE that `wanted` names.

    The UE's bindings supply its other identities and addresses. A caller that has already found all
    of those bindings passes them as `bindings`, which saves a search.
    """
    if bindings is None:
        bindings = (await services.bsf.search.page(wanted, MOST_BINDINGS, "")).items
    return UeDetails(
        [
            each
            for supi in _supis(wanted, bindings)
            for each in await subscribers_to(services, supi)
        ],
        await services.rx_status.sessions_of(names_of_ue(wanted, bindings)),
    )


def names_of_ue(wanted: Criteria, bindings: list[FoundBinding]) -> list[str]:
    """The identities and addresses of a UE, from the criteria and the bindings that match them."""
    others = [name for b in bindings for name in (b.identity("gpsi"), *b.addresses) if name]
    if term := wanted.address_term:
        others.append(terms.written(term))
    return [*_supis(wanted, bindings), *wanted.gpsis, *others]


def _supis(wanted: Criteria, bindings: list[FoundBinding]) -> list[str]:
    bound = (binding.identity("supi") for binding in bindings)
    return list(dict.fromkeys(filter(None, (*wanted.supis, *bound))))
