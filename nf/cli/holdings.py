"""The names of the things that a store holds."""

from collections.abc import Mapping

from nf.cli.output import counted

_NAMES = {
    "pduBindings": ("PDU session binding", "PDU session bindings"),
    "ueBindings": ("UE binding", "UE bindings"),
    "mbsBindings": ("MBS session binding", "MBS session bindings"),
    "bsfSubscriptions": ("BSF subscription", "BSF subscriptions"),
    "pfdApplications": ("PFD application", "PFD applications"),
    "pfdSubscriptions": ("PFD subscription", "PFD subscriptions"),
    "bdtPolicies": ("BDT policy", "BDT policies"),
    "bdtDegradations": ("BDT degradation", "BDT degradations"),
    "rxSessions": ("Rx session", "Rx sessions"),
}
LABELS = {name: several for name, (_, several) in _NAMES.items()}


def in_words(counts: Mapping[str, int]) -> str:
    """Such as "2 UE bindings and 1 BDT policy"."""
    parts = [counted(number, *_NAMES[name]) for name, number in counts.items() if number]
    if not parts:
        return "no bindings, applications, policies or subscriptions"
    return " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))
