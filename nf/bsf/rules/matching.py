"""What a discovery asks for (TS 29.521 clause 4.2.4.2), and which binding answers it."""

import functools
import re
from collections.abc import Sequence

import msgspec

from nf.bsf.model import PcfBinding
from nf.bsf.rules import terms
from nf.bsf.rules.kinds import identities
from nf.bsf.rules.record import Binding
from nf.bsf.rules.sessions import addresses, slice_of
from nf.bsf.rules.terms import Term
from nf.bsf.settings import Dialect
from nf.sbi.problem import incorrect_query, invalid_query, missing_query
from nf.sbi.query import query_dict, query_json, query_model, unescape
from nf.sbi.types import Dnn, Gpsi, MacAddr48, Model, Snssai, Supi, SupportedFeatures

Session = Binding[PcfBinding]

ADDRESS_KINDS = {"ipv4Addr": "ipv4", "ipv6Prefix": "ipv6", "macAddr48": "mac"}

_PARAMETERS = {*ADDRESS_KINDS, "dnn", "supi", "gpsi", "snssai", "ipDomain", "supp-feat"}
# TS 23.003 clause 9.1.2: a DNN may end with the operator's identifier.
_OPERATOR = re.compile(r"\.mnc[0-9]{3}\.mcc[0-9]{3}\.gprs\Z")
_WITHOUT_ADDRESS = {
    "interop": ", or supi or gpsi",
    "early-r15": ", or supi or gpsi with dnn and snssai",
    "strict": "",
}


class Filtered(Model):
    """The members of a stored binding that a query looks at. They decode faster than the whole."""

    supi: str = ""
    gpsi: str = ""
    dnn: str = ""
    ip_domain: str = ""
    snssai: Snssai | msgspec.UnsetType = msgspec.UNSET
    ipv6_prefix: str = ""
    add_ipv6_prefixes: tuple[str, ...] = ()
    ipv6_frame_route_list: tuple[str, ...] = ()


class Filters(msgspec.Struct, gc=False):
    """The parameters of a discovery that a binding must equal, where they are given."""

    supi: str = ""
    gpsi: str = ""
    dnn: str = ""
    snssai: str = ""
    ip_domain: str | None = None

    def admit(self, binding: Filtered | PcfBinding) -> bool:
        return (
            self.ip_domain in (None, binding.ip_domain)
            and self.supi in ("", binding.supi)
            and self.gpsi in ("", binding.gpsi)
            and self.dnn in ("", binding.dnn.lower())
            and (not self.snssai or self.snssai == slice_of(binding.snssai))
        )

    def best(self, matches: list[Session]) -> list[Session]:
        return matches


class LooseFilters(Filters):
    """The filters for Rx. A filter rules a binding out only if the binding has a different value.

    An AF sends all that it knows of a UE, which may be more than the PCF has registered.
    """

    def admit(self, binding: Filtered | PcfBinding) -> bool:
        return all(self._agreements(binding))

    def best(self, matches: list[Session]) -> list[Session]:
        """The matches that agree in the most members."""
        scores = [len(self._agreements(binding.model)) for binding in matches]
        highest = max(scores)
        return [each for each, score in zip(matches, scores, strict=True) if score == highest]

    def _agreements(self, binding: Filtered | PcfBinding) -> list[bool]:
        pairs = (
            (self.ip_domain, binding.ip_domain),
            (self.supi, binding.supi if binding.supi.startswith("imsi-") else ""),
            (self.gpsi, binding.gpsi if binding.gpsi.startswith("msisdn-") else ""),
            (_OPERATOR.sub("", self.dnn), _OPERATOR.sub("", binding.dnn.lower())),
        )
        return [asked == held for asked, held in pairs if asked and held]


class Query(msgspec.Struct, gc=False):
    """A parsed discovery of a PDU session's binding."""

    kind: str
    """What is asked for, as the metrics label it: ipv4, ipv6, mac, dual or identity."""
    terms: tuple[Term, ...]
    """One address, the two of a dual-stack UE, or identities of which the first counts."""
    filters: Filters | None = None
    features: str | None = None
    passed_over: tuple[Session, ...] = ()
    """The bindings that a discovery has found by a term, and has ruled out. They explain a miss."""


class Parameters(Model):
    """The query parameters of the three discoveries that need no parser of their own."""

    conditional = ("macAddr48",)

    mac_addr48: MacAddr48 = ""
    supi: Supi = ""
    gpsi: Gpsi = ""
    dnn: Dnn = ""
    ip_domain: str | None = None
    supp_feat: SupportedFeatures | None = msgspec.field(default=None, name="supp-feat")


def parse_query(query: bytes, dialect: Dialect) -> Query:
    # Most ask for one address and nothing else, so whatever follows its name is tried as one.
    name, _, text = query.partition(b"=")
    try:
        if name == b"ipv4Addr":
            return Query("ipv4", (terms.ipv4(text.decode()),))
        if name == b"ipv6Prefix":
            return Query("ipv6", (terms.ipv6_prefix(unescape(text)),))
    except ValueError:
        pass
    return _parse_parameters(query_dict(query), dialect)


def _parse_parameters(parameters: dict[str, str], dialect: Dialect) -> Query:
    if dialect == "strict" and (unknown := parameters.keys() - _PARAMETERS):
        raise invalid_query(min(unknown), "is not a parameter of this operation")
    given = query_model(parameters, Parameters)
    snssai = _slice(parameters["snssai"]) if "snssai" in parameters else ""
    filters = Filters(given.supi, given.gpsi, given.dnn.lower(), snssai, given.ip_domain)
    names = [name for name in ADDRESS_KINDS if name in parameters]
    lenient = dialect != "strict"
    if len(names) == 1 or (lenient and names == ["ipv4Addr", "ipv6Prefix"]):
        kind = ADDRESS_KINDS[names[0]] if len(names) == 1 else "dual"
        asked = tuple([_address(name, parameters[name], dialect) for name in names])
    elif names:
        raise invalid_query(names[-1], f"cannot stand beside {names[0]}")
    elif (given.supi or given.gpsi) and (
        dialect == "interop" or (lenient and given.dnn and snssai)
    ):
        kind, asked = "identity", (identities(given.supi, given.gpsi)[0],)
    else:
        alternative = _WITHOUT_ADDRESS[dialect]
        # Release 15 gives this error another cause than Release 18 does.
        refusal = invalid_query if dialect == "early-r15" else missing_query
        raise refusal("ipv4Addr", f"give one of ipv4Addr, ipv6Prefix and macAddr48{alternative}")
    return Query(kind, asked, filters, given.supp_feat)


def _address(name: str, text: str, dialect: Dialect) -> Term:
    try:
        if name == "ipv4Addr":
            return terms.ipv4(text)
        if name == "macAddr48":
            return terms.mac(text)
        return terms.ipv6_prefix(text if "/" in text or dialect == "strict" else f"{text}/128")
    except ValueError as error:
        raise incorrect_query(name, str(error), mandatory=True) from None


@functools.lru_cache(maxsize=256)
def _slice(text: str) -> str:
    return query_json("snssai", text, Snssai).canonical()


def prefer_owners(term: Term, found: list[Session]) -> list[Session]:
    """The bindings whose UE has this very address, or all of `found` if there are none.

    A UE's own address thus wins over another UE's framed route.
    """
    return [binding for binding in found if term in addresses(binding.model)] or found


def covers(binding: Filtered | PcfBinding, prefix: Term) -> bool:
    """Whether one of the binding's IPv6 prefixes or routes covers this one."""
    for text in (binding.ipv6_prefix, *binding.add_ipv6_prefixes, *binding.ipv6_frame_route_list):
        if text and terms.contains(terms.ipv6_prefix(text), prefix):
            return True
    return False


def single_stack(by_ipv4: Sequence[Session], by_ipv6: Sequence[Session]) -> list[Session]:
    """The matches for either address of a dual-stack UE that lack the other address family."""
    return [
        *(b for b in by_ipv4 if not (b.model.ipv6_prefix or b.model.add_ipv6_prefixes)),
        *(b for b in by_ipv6 if not b.model.ipv4_addr),
    ]
