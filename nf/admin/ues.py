"""Finding bindings from the text of a search box, and gathering what else is known of a UE."""

import contextlib
import re

from nf.admin.subscribers import SubscriberHealth, subscribers_to
from nf.base.errors import NotFoundError
from nf.base.paging import Page
from nf.base.pasted import PEER_LABELS, pasted, plain, sip_uri, unlabelled
from nf.base.words import id_in
from nf.bsf.model import BsfSubscription
from nf.bsf.procedures.operator.criteria import Criteria, CriterionError
from nf.bsf.procedures.operator.search import FoundBinding
from nf.bsf.procedures.operator.spellings import (
    ADDRESS_LABELS,
    GPSI_LABELS,
    SUPI_LABELS,
    is_number,
)
from nf.bsf.rules import terms
from nf.bsf.rules.record import is_id
from nf.sbi.types import INSTANCE_ID
from nf.services import Services

MOST_BINDINGS = 100
_LABELS = {
    "supi": SUPI_LABELS,
    "gpsi": GPSI_LABELS,
    "address": ADDRESS_LABELS,
    "subnet": "subnet",
    "pcf": PEER_LABELS,
}
_LIKE_AN_ADDRESS = re.compile(
    r"[0-9]+(\.[0-9]*)+([/:].*)?|\[?[0-9a-f]*:[0-9a-f]*:[0-9a-f:./\]]*", re.IGNORECASE
)


def interpretations(text: str) -> list[Criteria]:
    """The criteria that a search text may mean, likeliest first.

    Raises CriterionError for a malformed value, such as an address that is not valid.
    """
    if not (bare := pasted(text)):
        return [Criteria()]
    for name, labels in _LABELS.items():
        if (value := unlabelled(text, labels)) != bare:
            return [Criteria(**{name: value})]
    if re.fullmatch(INSTANCE_ID, bare):
        return [Criteria(pcf_id=bare)]
    if re.match(r"(imsi|nai|gci|gli)-", bare, re.IGNORECASE | re.ASCII):
        return [Criteria(supi=bare)]
    user = uri[0] if (uri := sip_uri(bare)) else plain(bare)
    if re.match(r"msisdn-|extid-|\(?\+", user, re.IGNORECASE | re.ASCII) or (uri and not uri[1]):
        return [Criteria(gpsi=bare)]
    found = []
    if "@" in bare or (is_number(user) and not _LIKE_AN_ADDRESS.fullmatch(user)):
        found = [Criteria(supi=bare), Criteria(gpsi=bare)]
    with contextlib.suppress(CriterionError):
        return _as_address(bare, found)
    if not found and _LIKE_AN_ADDRESS.fullmatch(bare):
        return [Criteria(subnet=bare) if "/" in bare else Criteria(address=bare)]
    try:
        return found or [Criteria(pcf=bare)]
    except CriterionError:
        kinds = "an address, a subnet, a SUPI, a GPSI, a binding's Location or a PCF"
        raise CriterionError("q", f"'{bare}' is not understood as {kinds}") from None


def _as_address(text: str, identities: list[Criteria]) -> list[Criteria]:
    """The readings of a text that is an address. Raises CriterionError if it is none."""
    address = Criteria(address=text)
    if "/" in text:
        # A UE's own IPv6 prefix is found at once, and a subnet only by reading every binding.
        own = ":" in text and (address.address_term or b"..")[1] >= 64
        return [address, Criteria(subnet=text)] if own else [Criteria(subnet=text)]
    if re.fullmatch(r"(\[.*\]|[0-9.]+):[0-9]+", text):
        return [address, Criteria(pcf=text)]
    return [*identities, address] if text.isdigit() else [address, *identities]


async def look_up(
    services: Services, text: str, limit: int, cursor: str
) -> tuple[Criteria, Page[FoundBinding]]:
    """Finds bindings by id or Location, or by the first interpretation that finds any.

    Returns the criteria that were used, and one page of the bindings.
    """
    search = services.bsf.search
    if is_id(id_in(text)) or re.search("bindings/.", text, re.IGNORECASE):
        try:
            return Criteria(), Page([await search.get(text)], None)
        except NotFoundError as error:
            if not is_id(id_in(text)):
                raise CriterionError("q", str(error)) from None
        return Criteria(), Page([], None)
    candidates = interpretations(text)
    for wanted in candidates:
        # The history may still know an identity that is not understood.
        with contextlib.suppress(CriterionError):
            page = await search.page(wanted, limit, cursor)
            # An address with a port is a UE's, unless a PCF is soon found there.
            is_guess = wanted.pcf and candidates[1:] and not cursor
            if page.items or (page.next and not is_guess):
                return wanted, page
    return candidates[0], Page([], None)


async def subscriptions_of(
    services: Services, wanted: Criteria, bindings: list[FoundBinding]
) -> list[tuple[SubscriberHealth, BsfSubscription]]:
    """The subscriptions to the UE that `wanted` names. Its bindings supply its SUPI."""
    supis = _supis(wanted, bindings)
    return [each for supi in supis for each in await subscribers_to(services, supi)]


def names_of_ue(wanted: Criteria, bindings: list[FoundBinding]) -> list[str]:
    """The identities and addresses of a UE, from the criteria and the bindings that match them."""
    others = [name for b in bindings for name in (b.identity("gpsi"), *b.addresses) if name]
    if term := wanted.address_term:
        others.append(terms.written(term))
    return [*_supis(wanted, bindings), *wanted.gpsis, *others]


def _supis(wanted: Criteria, bindings: list[FoundBinding]) -> list[str]:
    bound = (binding.identity("supi") for binding in bindings)
    return list(dict.fromkeys(filter(None, (*wanted.supis, *bound))))
