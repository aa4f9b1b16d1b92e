"""A change to the catalogue, as the operator sees it and the audit records it."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import msgspec

from nf.base.words import listed
from nf.ops.audit import Audit
from nf.pfd.model import RULE_FIELDS, Pfd
from nf.pfd.rules.history import Owner, changed_ids
from nf.pfd.store.applications import Edit


class Rule(NamedTuple):
    """One rule or other member of a PFD, as a line for the operator to read."""

    pfd_id: str
    kind: str
    text: str


@dataclass(frozen=True, slots=True)
class Change:
    """One application's PFDs before and after a change. An absent application has none."""

    application_id: str
    before: tuple[Pfd, ...]
    after: tuple[Pfd, ...]
    owner: Owner | None

    @property
    def pfd_ids(self) -> tuple[str, ...]:
        """The ids of the PFDs that differ."""
        return changed_ids(self.before, self.after)

    @property
    def sign(self) -> str:
        return "-" if not self.after else "~" if self.before else "+"

    def difference(self) -> list[tuple[str, Rule]]:
        """The removed rules, each with "-", and then the added ones, each with "+"."""
        changed = set(self.pfd_ids)
        before, after = (
            Counter(rule for p in pfds if p.pfd_id in changed for rule in rules_of(p))
            for pfds in (self.before, self.after)
        )
        sides = (("-", before - after), ("+", after - before))
        return [(sign, rule) for sign, rules in sides for rule in rules.elements()]


def tally(changes: Iterable[Change]) -> str:
    counts = Counter(change.sign for change in changes)
    return f"{counts['+']} added, {counts['~']} changed, {counts['-']} removed"


def changes_of(edit: Edit) -> list[Change]:
    return [
        Change(old.application_id, old.pfds, new.pfds if new else (), old.owner)
        for old, new in edit.applications
    ]


async def record(audit: Audit, action: str, changes: Sequence[Change]) -> None:
    if changes:
        names = listed([change.sign + change.application_id for change in changes])
        await audit.record(action, f"{tally(changes)}: {names}")


def rules_of(content: Pfd) -> Iterator[Rule]:
    members = msgspec.to_builtins(content)
    for field in RULE_FIELDS:
        for rule in members.get(field, ()):
            yield Rule(content.pfd_id, field.removesuffix("s"), rule)
    if content.dn_protocol:
        yield Rule(content.pfd_id, "dnProtocol", content.dn_protocol)
    if content.source_nf_type:
        yield Rule(content.pfd_id, "sourceNfType", content.source_nf_type)
