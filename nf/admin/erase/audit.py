"""Taking a subscriber's names out of an audit entry. Who did what, and when, stays.

An entry's `ues` has one of two forms. A deletion lists bindings, each as its id, its SUPI and its
addresses. A purge, or the ending of Rx sessions, gives its criteria as they were typed.
"""

import contextlib
import re
from collections.abc import Callable, Iterable, Mapping

from msgspec.structs import replace

from nf.admin.erase.search import Subscriber
from nf.bsf.procedures.operator.criteria import Criteria, CriterionError
from nf.bsf.procedures.operator.erasure import mention_of
from nf.bsf.rules import terms
from nf.bsf.rules.terms import Term
from nf.bsf.rules.ue import address_term
from nf.ops.audit import subject_digest
from nf.ops.audit_editing import StoredEntry

ERASED = "(erased)"

_DELETION = "bindings.delete"
_BINDING = re.compile(
    r"\b([0-9a-f]{32}) (.*?)(?=, [0-9a-f]{32} |, \(erased\)| and [0-9,]+ more\Z|\Z)", re.S
)
_NAME = "address|subnet|supi|gpsi|pcf id|pcf|dnn|ip domain|pcscf|session"
_CRITERION = re.compile(rf"({_NAME}) (.*?)(?=, (?:{_NAME}) |\Z)", re.S)


def learn_deleted(who: Subscriber, entries: Iterable[StoredEntry]) -> None:
    """Adds to `who` the ids and addresses of its bindings that operators have deleted."""
    for entry in (each.entry for each in entries if each.entry.action == _DELETION):
        for name, rest in _BINDING.findall(entry.ues):
            if (addresses := _addresses_if_own(who, rest)) is not None:
                who.binding_ids.add(name)
                who.addresses.update(addresses)


class Redaction:
    """Edits entries so that they no longer name one subscriber.

    `taken` says since when another subscriber has had an address that this one no longer has.
    `widened` gives the addresses that count as a UE's own, as `Search.widened` does.
    """

    def __init__(
        self, who: Subscriber, taken: Mapping[Term, float], widened: Callable[[Term], Term]
    ) -> None:
        self._who = who
        self._digests = frozenset(map(subject_digest, who.identities))
        # A peer may give any text as a GPSI, and only a typed one is unlike the record's own words.
        typed = (gpsi for gpsi in who.gpsis if gpsi.startswith(("msisdn-", "extid-")))
        self._mention = mention_of([who.supi, *typed])
        own = filter(None, map(address_term, who.addresses))
        self._held_until = {widened(term): taken.get(term, float("inf")) for term in own}

    def __call__(self, stored: StoredEntry) -> StoredEntry:
        entry = stored.entry
        if entry.action == _DELETION:
            ues = _BINDING.sub(self._binding, entry.ues)
        elif entry.ues and self._is_about_subscriber(stored):
            ues = _CRITERION.sub(self._criterion, entry.ues)
        else:
            ues = entry.ues
        what, ues = (self._mention.sub(ERASED, text) for text in (entry.what, ues))
        return StoredEntry(
            replace(entry, what=what, ues=ues), stored.subjects - self._digests, stored.at
        )

    def _binding(self, listed: re.Match[str]) -> str:
        return ERASED if listed[1] in self._who.binding_ids else listed[0]

    def _criterion(self, given: re.Match[str]) -> str:
        name, value = given.groups()
        is_personal = name in ("address", "supi", "gpsi", "session")
        if is_personal or (name == "subnet" and (_is_one_ue(value) or self._had(value, 0))):
            return f"{name} {ERASED}"
        return given[0]

    def _is_about_subscriber(self, stored: StoredEntry) -> bool:
        """Judges an entry's criteria by the surest of them."""
        who, given = self._who, dict(_CRITERION.findall(stored.entry.ues))
        if stored.subjects & self._digests:
            return True
        if "supi" in given:
            return not set(Criteria(supi=given["supi"]).supis).isdisjoint(who.supis)
        if "gpsi" in given:
            return not who.gpsis.isdisjoint(Criteria(gpsi=given["gpsi"]).gpsis)
        if stored.subjects:
            return False
        if "session" in given:
            return given["session"].encode() in who.session_ids
        if who.ip_domains and given.get("ip domain") not in (None, *who.ip_domains):
            return False
        return any(self._had(given[n], stored.at) for n in given.keys() & {"address", "subnet"})

    def _had(self, typed: str, at: float) -> bool:
        """Whether an address, or all of a subnet, may have been the subscriber's at this time."""
        with contextlib.suppress(CriterionError):
            if term := Criteria(address=typed).address_term:
                return any(at < end and _covers(own, term) for own, end in self._held_until.items())
        return False


def _is_one_ue(subnet: str) -> bool:
    length = subnet.rpartition("/")[2].strip()
    return length.isdecimal() and int(length) >= (terms.SUBNET_LENGTH if ":" in subnet else 32)


def _covers(own: Term, wanted: Term) -> bool:
    is_ip = own.startswith((terms.IPV4, terms.IPV6))
    return terms.contains(own, wanted) if is_ip else own == wanted


def _addresses_if_own(who: Subscriber, text: str) -> list[str] | None:
    """The addresses in a deleted binding's SUPI and addresses, or None if the SUPI is another's."""
    for supi in who.supis:
        if f"{text} ".startswith(f"{supi} "):
            return text.removeprefix(supi).split()
    return None
