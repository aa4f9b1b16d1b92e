"""What applying a file would do to the stored applications, and what it would leave alone."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from msgspec.structs import replace

from nf.base.confirmations import fingerprint
from nf.base.errors import UserError
from nf.pfd.files.findings import MAX_SHOWN
from nf.pfd.model import Pfd
from nf.pfd.procedures.changes import Change, changes_of
from nf.pfd.rules.history import Entry, changed_ids
from nf.pfd.rules.merge import Origin, Verdict, digest, in_stored_order, judge, what_happened
from nf.pfd.rules.validation import RuleError, check_size, size_warning
from nf.pfd.store.applications import Edit

Merge = Literal["stop", "theirs", "mine", "off"]
"""What a conflict does: it stops everything, or the store's side wins, or the file's side wins.

With "off" nothing is merged, and the file also undoes what does not conflict with it.
"""


class Divergence(NamedTuple):
    """An application on which an export and the store differ, by someone else's doing."""

    change: Change
    """What the file's side would do to the store."""
    reason: str

    def __str__(self) -> str:
        return f"application {self.change.application_id!r} {self.reason}"


@dataclass(slots=True)
class Plan:
    """The outcome of a change to the catalogue, whether it is made or only shown."""

    edit: Edit = field(default_factory=Edit)
    conflicts: list[Divergence] = field(default_factory=list)
    """Changed both in the file and in the store. They are in `edit` if the file's side wins."""
    kept: list[Divergence] = field(default_factory=list)
    """Changed only in the store, or an AF's. They stay as they are."""
    can_undo: bool = False
    """Whether applying the file as written would change some of those that are kept."""
    unchanged: int = 0
    warnings: list[str] = field(default_factory=list)
    _revisions: dict[str, int] = field(default_factory=dict)

    @property
    def changes(self) -> list[Change]:
        return changes_of(self.edit)

    @property
    def seen(self) -> str:
        """The plan's fingerprint. It has the revisions, so it does not fit again once undone."""
        ordered = sorted(self.changes, key=lambda change: change.application_id)
        return fingerprint(ordered, sorted(self._revisions.items()))

    def add(self, entry: Entry, pfds: tuple[Pfd, ...]) -> None:
        """Plans to give an application these PFDs, or to remove it if there are none."""
        self._revisions[entry.application_id] = entry.revision
        if not pfds:
            self.edit.remove(entry)
            return
        # To a commit, a removed application has no revision.
        self.edit.put(entry if entry.application else Entry(entry.application_id), pfds)
        if warning := size_warning(pfds):
            self.warnings.append(f"application {entry.application_id!r} {warning}")


class ConflictsError(UserError):
    """An export and the store have both changed some applications. The message names them all."""

    def __init__(self, conflicts: list[Divergence]) -> None:
        advice = (
            "the file conflicts with changes made since its export, so nothing was applied;"
            " export again, or set merge to 'theirs' or 'mine' to say which side wins"
        )
        super().__init__("\n".join([advice, *map(str, conflicts)]))
        self.conflicts = conflicts


def plan_of(
    entries: Mapping[str, Entry],
    wanted: Mapping[str, tuple[Pfd, ...]],
    origin: Origin | None,
    merge: Merge,
) -> Plan:
    """Plans to make each entry as `wanted` has it. One that is not in `wanted` is to be removed."""
    plan, refusals = Plan(), []
    for name, entry in entries.items():
        pfds = in_stored_order(wanted.get(name, ()), entry.pfds)
        if not changed_ids(entry.pfds, pfds):
            plan.unchanged += 1
            continue
        change = Change(name, entry.pfds, pfds, entry.owner)
        if origin and name in origin.of_afs:
            plan.kept.append(Divergence(change, "was exported as an AF's, and is passed over"))
            if digest(pfds) != origin.digests[name]:
                plan.warnings.append(f"the edits to {name!r} are not applied, since it is an AF's")
            continue
        if origin and merge != "off" and (verdict := judge(origin, entry, pfds)) != Verdict.APPLY:
            happened = what_happened(origin, entry)
            if verdict == Verdict.KEEP:
                plan.kept.append(Divergence(change, happened))
                plan.can_undo = True
                continue
            ours = "has another version" if pfds else "leaves it out"
            plan.conflicts.append(Divergence(change, f"{happened}, and the file {ours}"))
            if merge != "mine":
                continue
        if entry.owner:
            refusals.append(
                f"application {name!r} belongs to AF {entry.owner.scs_as_id!r}: leave it out,"
                " or take it from the AF with 'nf pfd delete'"
            )
        plan.add(entry, pfds)
    if refusals:
        raise UserError("\n".join(refusals[:MAX_SHOWN]))
    if plan.conflicts and merge == "stop":
        raise ConflictsError(plan.conflicts)
    return plan


def with_other_pfds(entry: Entry, given: tuple[Pfd, ...]) -> tuple[Pfd, ...]:
    """An application's PFDs, with the rules of `given` in place of those with the same pfdId."""
    pfds = {pfd.pfd_id: pfd for pfd in entry.pfds}
    for pfd in given:
        old = pfds.get(pfd.pfd_id, pfd)
        protocol = old.dn_protocol if pfd.domain_names else ""
        pfds[pfd.pfd_id] = replace(pfd, dn_protocol=protocol, source_nf_type=old.source_nf_type)
    try:
        check_size(pfds.values())
    except RuleError as error:
        raise UserError(f"application {entry.application_id!r}: {error}") from None
    return tuple(pfds.values())
