"""When several bindings match a discovery: which of them answers, or what the consumer can add."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from nf.bsf.model import PcfBinding
from nf.bsf.rules.matching import Session
from nf.bsf.rules.pcfs import same_pcf
from nf.bsf.rules.sessions import SessionKind, addresses, same_ue, scope, slice_of, subnets
from nf.bsf.settings import BsfSettings

_Value = Callable[[PcfBinding], str]

_FILTERS: dict[str, _Value] = {
    "ipDomain": lambda binding: binding.ip_domain,
    "snssai": lambda binding: slice_of(binding.snssai),
    "dnn": lambda binding: binding.dnn.lower(),
    "supi": lambda binding: binding.supi,
    "gpsi": lambda binding: binding.gpsi,
}
_ADDRESSES: dict[str, _Value] = {
    "ipv4Addr": lambda binding: binding.ipv4_addr,
    "ipv6Prefix": lambda binding: binding.ipv6_prefix.lower(),
    "macAddr48": lambda binding: binding.mac_addr48.lower(),
}

_held = SessionKind().conflict_terms


@dataclass(frozen=True, slots=True)
class Advice:
    """What a consumer can add to an ambiguous query."""

    filters: list[str]
    """The query parameters that would lead to an answer. Empty if none would."""
    together: bool = False
    """All the parameters are needed, since none is enough alone."""

    def sentence(self, how_many: str = "several") -> str:
        if not self.filters:
            return f"{how_many} bindings match, and no filter tells them apart"
        joint = " and " if self.together else " or "
        return f"{how_many} bindings match: add {joint.join(self.filters)}"


def choose(matches: Sequence[Session], settings: BsfSettings) -> Session | None:
    """The match that answers the discovery, which is the newest. None if the query is ambiguous.

    Several matches must all name the same PCF, IP domain, DNN and slice. If `bsf.dialect` is
    `strict` or `bsf.replace` is `never`, they must also belong to one session. Different UEs
    that share only a /64 are always ambiguous.
    """
    newest = max(matches, key=lambda binding: (binding.record.touched, binding.id))
    if len(matches) == 1:
        return newest
    models = [binding.model for binding in matches]
    if len(set(map(scope, models))) > 1 or not same_pcf(newest.model, models):
        return None
    if settings.match_ipv6_subnet and _share_only_a_subnet(models):
        return None
    lenient = settings.dialect != "strict" and settings.replace != "never"
    return newest if lenient or one_session(matches, settings) else None


def _share_only_a_subnet(models: Sequence[PcfBinding]) -> bool:
    """Whether the bindings include different UEs that have different addresses in one /64.

    Of two UEs with the same address, the earlier must have left. Two UEs with different addresses
    may both be there, so the newer binding is no likelier to be the right one.
    """
    sharing = defaultdict(list)
    for model in models:
        for subnet in subnets(model):
            sharing[subnet].append(model)
    return any(
        not _share_an_address(group) and not all(same_ue(group[0], model) for model in group)
        for group in sharing.values()
    )


def _share_an_address(models: Sequence[PcfBinding]) -> bool:
    return bool(set.intersection(*(set(addresses(model)) for model in models)))


def one_session(matches: Sequence[Session], settings: BsfSettings) -> bool:
    """Whether the matches belong to one PDU session: they name one UE and share an address.

    A session gets a further binding for each address that it gains (TS 29.521 clause 4.2.2.1). If
    `bsf.replace` is `never`, two bindings with equal addresses and routes count as two sessions.
    """
    models = [binding.model for binding in matches]
    if not (all(same_ue(models[0], model) for model in models) and _share_an_address(models)):
        return False
    # `never` asks to see the duplicates that a PCF leaves.
    return settings.replace != "never" or len({frozenset(_held(m)) for m in models}) == len(models)


def advice(matches: Sequence[Session], settings: BsfSettings, *, by_address: bool = True) -> Advice:
    """The parameters that would lead to an answer. `by_address` says the query has an address."""

    def helps(*values: _Value) -> bool:
        groups = defaultdict(list)
        for binding in matches:
            groups[tuple(value(binding.model) for value in values)].append(binding)
        # No filter asks for the absence of a member.
        return any(all(key) and choose(group, settings) for key, group in groups.items())

    usable = _FILTERS if by_address else _FILTERS | _ADDRESSES
    if alone := [name for name, value in usable.items() if helps(value)]:
        return Advice(alone)
    differing = {
        name: value
        for name, value in _FILTERS.items()
        if len({value(binding.model) for binding in matches} - {""}) > 1
    }
    return Advice(list(differing), together=True) if helps(*differing.values()) else Advice([])


class AmbiguousError(Exception):
    """Several bindings match a discovery, and `choose` can pick none of them."""

    def __init__(self, advice: Advice) -> None:
        self.advice = advice
