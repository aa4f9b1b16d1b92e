"""Counting the items in a backup, by the kinds that `nf status` shows, and wording the counts."""

from collections.abc import Iterable, Mapping

from nf.base.words import counted
from nf.bdt.store import keys as bdt
from nf.bsf.rules.record import DIGEST_LENGTH
from nf.bsf.store import keys as bsf
from nf.pfd.store import keys as pfd
from nf.rx.store import keys as rx
from nf.store.backup.file import Group

_BUCKETS = {b"%s%s:" % (bsf.BUCKETS, k.encode()): f"{k}Bindings" for k in ("pdu", "ue", "mbs")}
_HASHES = {
    bsf.SUBSCRIPTIONS: "bsfSubscriptions",
    pfd.KEY["applications"]: "pfdApplications",
    pfd.KEY["subscriptions"]: "pfdSubscriptions",
    bdt.POLICIES: "bdtPolicies",
    bdt.AF_POLICIES: "bdtPolicies",
    bdt.DEGRADATIONS: "bdtDegradations",
}
_NAMES = {
    "pduBindings": ("PDU session binding", "PDU session bindings"),
    "ueBindings": ("UE binding", "UE bindings"),
    "mbsBindings": ("MBS session binding", "MBS session bindings"),
    "bsfSubscriptions": ("BSF subscription", "BSF subscriptions"),
    "pfdApplications": ("PFD application", "PFD applications"),
    "pfdSubscriptions": ("PFD subscription", "PFD subscriptions"),
    "bdtPolicies": ("BDT policy", "BDT policies"),
    "bdtDegradations": ("BDT degradation", "BDT degradations"),
    "rxSessions": ("Rx session (live or lately ended)", "Rx sessions (live or lately ended)"),
}
LABELS = {name: several for name, (_, several) in _NAMES.items()}


def in_words(counts: Mapping[str, int]) -> str:
    """The counts as a phrase, such as "2 UE bindings and 1 BDT policy"."""
    parts = [counted(number, *_NAMES[name]) for name, number in counts.items() if number]
    if not parts:
        return "no bindings, applications, policies or subscriptions"
    return " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))


class Inventory:
    """A running count of a backup's entries, and of the items in them, such as bindings.

    An entry holds data of one Redis key.
    """

    def __init__(self) -> None:
        self.entries = 0
        self.counts = dict.fromkeys([*_BUCKETS.values(), *_HASHES.values()], 0)

    @property
    def empty(self) -> bool:
        """Whether no item was counted. There may still be entries, which hold only bookkeeping."""
        return not any(self.counts.values())

    def add(self, groups: Iterable[Group]) -> int:
        """Adds these groups of entries to the count, and returns the number of items in them."""
        before = sum(self.counts.values())
        for group in groups:
            self.entries += len(group)
            for entry in group:
                if name := _BUCKETS.get(entry.key[:-DIGEST_LENGTH]):
                    # A binding counts only in the bucket that holds its record, its home.
                    home = entry.key[-DIGEST_LENGTH:]
                    self.counts[name] += sum(id_.startswith(home) for id_ in entry.elements[::2])
                elif name := _HASHES.get(entry.key):
                    self.counts[name] += len(entry.elements) // 2
                elif entry.key.startswith(rx.ROUTES):
                    self.counts["rxSessions"] = self.counts.get("rxSessions", 0) + 1
        return sum(self.counts.values()) - before
