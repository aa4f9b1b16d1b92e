"""What a discovery answers, and why, for the operator."""

from itertools import product
from typing import Literal
from urllib.parse import urlencode

import msgspec

from nf.bsf.procedures.discovery import Discovery
from nf.bsf.procedures.operator.criteria import Criteria, CriterionError
from nf.bsf.procedures.operator.search import FoundBinding
from nf.bsf.rules import terms
from nf.bsf.rules.choice import advice, choose
from nf.bsf.rules.kinds import identities
from nf.bsf.rules.matching import Filters, Query, parse_query
from nf.bsf.rules.misses import asked_for, other_address
from nf.bsf.rules.sessions import SessionKind, addresses
from nf.bsf.settings import BsfSettings
from nf.sbi.problem import Problem


class Verdict(msgspec.Struct):
    """What a discovery of a PDU session's binding would answer."""

    outcome: Literal["hit", "miss", "ambiguous", "refused"]
    why: str
    binding: FoundBinding | None = None


class Explainer:
    """Tries a discovery and explains its outcome. The discovery is not counted in the metrics."""

    def __init__(self, discovery: Discovery, settings: BsfSettings) -> None:
        self._discovery = discovery
        self._settings = settings

    async def of_criteria(self, wanted: Criteria) -> Verdict:
        """Explains a discovery by the address, identities, DNN and domain in `wanted`."""
        parameters = {"dnn": wanted.dnn, "ipDomain": wanted.ip_domain}
        if term := wanted.address_term:
            names = {terms.IPV4: "ipv4Addr", terms.IPV6: "ipv6Prefix"}
            parameters[names.get(term[:1], "macAddr48")] = terms.written(term)
        # Of the ways to spell an identity, the first that is stored counts, or else the last.
        for supi, gpsi in product(wanted.supis or [""], wanted.gpsis or [""]):
            if (supi or gpsi) and await self._is_stored(supi, gpsi):
                break
        parameters |= {"supi": supi or None, "gpsi": gpsi or None}
        query = urlencode({name: value for name, value in parameters.items() if value is not None})
        verdict = await self._of_parameters(query.encode())
        try:
            if verdict.outcome == "miss":
                wanted.check_understood()
        except CriterionError as error:
            verdict.why = str(error)
        return verdict

    async def _of_parameters(self, query: bytes) -> Verdict:
        try:
            return await self._of_query(parse_query(query, self._settings.dialect))
        except Problem as problem:
            return Verdict("refused", f"{problem.param}: {problem.detail}")

    async def _of_query(self, query: Query) -> Verdict:
        asked = asked_for(query)
        if not (matches := await self._discovery.bindings(query)):
            return Verdict("miss", self._discovery.miss_of(query).why)
        if query.filters:
            matches = query.filters.best(matches)
        if not (chosen := choose(matches, self._settings)):
            way = advice(matches, self._settings, by_address=query.kind != "identity")
            return Verdict("ambiguous", way.sentence(str(len(matches))))
        if len(matches) > 1:
            why = f"{len(matches)} bindings match and name the same PCF, so the newest answers"
        elif query.kind == "identity" or query.terms[0] in addresses(chosen.model):
            why = f"one binding has this {asked}"
        elif bound := other_address(chosen.model, query.terms[0]):
            why = f"one binding has {terms.written(bound)}, which is in the same /64"
        else:
            why = "a prefix or route of one binding covers this address, and no longer one does"
        return Verdict("hit", why, FoundBinding.of(SessionKind.name, chosen))

    async def _is_stored(self, supi: str, gpsi: str) -> bool:
        asked = Query("identity", tuple(identities(supi, gpsi)), Filters(supi, gpsi))
        return bool(await self._discovery.bindings(asked))
