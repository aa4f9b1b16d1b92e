"""Listing and ending Rx sessions by an operator's filters. The BSF says which UE those name."""

from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass

from nf.admin.ues import MOST_BINDINGS, names_of_ue
from nf.base.errors import UserError
from nf.base.pasted import pasted
from nf.bsf.procedures.operator.criteria import Criteria
from nf.bsf.rules import terms
from nf.bsf.rules.terms import Term
from nf.bsf.rules.ue import address_term
from nf.events.model import Ue
from nf.rx.procedures.operator.selection import Selection, WantedUe
from nf.services import Services


@dataclass(frozen=True, slots=True)
class Filters:
    """What a session must match, as it was typed. Raises UserError if a filter is blank."""

    address: str | None = None
    supi: str | None = None
    gpsi: str | None = None
    pcscf: str | None = None
    pcf: str | None = None
    session: str | None = None

    def __post_init__(self) -> None:
        # An unset shell variable must not widen what is ended.
        if blank := [name for name, value in self.given.items() if not pasted(value)]:
            raise UserError(f"the filter {blank[0]} is empty")

    @property
    def given(self) -> dict[str, str]:
        return {name: value for name, value in asdict(self).items() if value is not None}

    def __str__(self) -> str:
        return ", ".join(f"{name} {pasted(value)}" for name, value in self.given.items())


async def select(services: Services, filters: Filters, likely: Iterable[str] = ()) -> Selection:
    """The selection that the filters mean. Raises UserError for a bad address or a peer's name.

    `likely` are further identities under which the UE's sessions may be listed.
    """
    names_peer = filters.pcscf or filters.pcf
    return Selection.of(
        str(filters),
        await services.rx_status.health() if names_peer else [],
        ue=await _wanted_ue(services, filters, [*likely]),
        session=filters.session,
        pcscf=filters.pcscf,
        pcf=filters.pcf,
    )


async def _wanted_ue(services: Services, filters: Filters, likely: list[str]) -> WantedUe | None:
    """The UE that the address, the SUPI and the GPSI all name, or None if none is given."""
    names = [*likely]
    tests: list[Callable[[Ue], bool]] = []
    unbound: list[Criteria] = []
    has_all_names = filters.supi is not None
    for member in filters.given.keys() & {"address", "supi", "gpsi"}:
        wanted = Criteria(**{member: filters.given[member]})
        bindings = await services.bsf.search.of_ue(wanted, MOST_BINDINGS)
        if not (bindings or likely):
            unbound.append(wanted)
        names += names_of_ue(wanted, bindings)
        bound = [Ue(b.identity("supi"), b.identity("gpsi"), list(b.addresses)) for b in bindings]
        tests.append(_test_for(wanted, bound, likely))
        has_all_names = has_all_names or bool(bindings)
    if not tests:
        return None

    def admits(ue: Ue) -> bool:
        return all(test(ue) for test in tests)

    def check_understood() -> None:
        for each in unbound:
            each.check_understood()

    return WantedUe(sorted(set(names)), has_all_names, admits, check_understood)


def _test_for(wanted: Criteria, bound: list[Ue], likely: list[str]) -> Callable[[Ue], bool]:
    """A test of whether a session's UE is the one that a single criterion names.

    `bound` are the UEs of the bindings that match it. An address that has passed to another
    subscriber names that subscriber, and no longer the one who had it before, unless that is
    one of `likely`.
    """
    supis, names = {ue.supi for ue in bound}, {ue.name for ue in bound}

    def admits(ue: Ue) -> bool:
        if wanted.supi is not None and ue.supi:
            return ue.supi in wanted.supis
        if ue.name in names:
            return True
        if ue.supi and bound and "" not in supis and ue.supi not in likely:
            return False
        term = wanted.address_term
        return ue.gpsi in wanted.gpsis or bool(term and any(_holds(a, term) for a in ue.addresses))

    return admits


def _holds(address: str, wanted: Term) -> bool:
    """Whether a UE's address or prefix covers the wanted one. A phone may use all of its /64."""
    if not (own := address_term(address)):
        return False
    if wanted.startswith((terms.IPV4, terms.IPV6)) and terms.contains(own, wanted):
        return True
    return own == wanted or b"" != terms.subnet(own) == terms.subnet(wanted)
