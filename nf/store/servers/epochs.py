"""Deciding which server is the primary, given what each Sentinel says. There is no I/O here."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

from nf.store.servers.url import Address

Trouble = Literal["", "switching", "down"]

# Sentinels ping each other every second.
_IN_TOUCH_MILLISECONDS = 2000

Fields = Mapping[bytes, bytes]


@dataclass(frozen=True, slots=True)
class View:
    """What one Sentinel says about the primary, or what all of them say together."""

    primary: Address
    epoch: int
    trouble: Trouble
    """Whether a failover away from this primary is under way or about to be."""
    majority: bool
    """Whether the Sentinel hears at least half of all Sentinels, and so learns of any failover."""
    replicas: int
    """How many replicas could be promoted."""


def view_of(
    named: Address, primary: Fields, sentinels: Sequence[Fields], replicas: Sequence[Fields]
) -> View:
    """Reads a Sentinel's replies to GET-MASTER-ADDR-BY-NAME, MASTER, SENTINELS and REPLICAS."""
    heard = sum(int(s[b"last-ok-ping-reply"]) < _IN_TOUCH_MILLISECONDS for s in sentinels)
    majority = 2 * (1 + heard) >= 1 + len(sentinels)
    # A Sentinel that is cut off takes every replica for dead, including the one that is promoted.
    promotable = [r for r in replicas if not (majority and b"s_down" in r[b"flags"])]
    flags = primary[b"flags"].split(b",")
    trouble: Trouble = ""
    # Until a failover has ended, MASTER describes the old primary, though with the new epoch.
    if named == address_in(primary) and promotable:
        if b"o_down" in flags:
            trouble = "down"
        elif b"failover_in_progress" in flags:
            trouble = "switching"
    return View(named, int(primary[b"config-epoch"]), trouble, majority, len(promotable))


def address_in(fields: Fields) -> Address:
    return fields[b"ip"].decode(), int(fields[b"port"])


def agree(views: Collection[View], before: View | None) -> View | None:
    """Combines the Sentinels' views into one, in which the latest epoch wins.

    An epoch older than that of `before` is accepted only if some Sentinel hears at least half of
    all Sentinels. That happens when the Sentinels are set up anew.
    """
    epoch = max((view.epoch for view in views), default=-1)
    if before and epoch < before.epoch and not any(view.majority for view in views):
        return View(before.primary, before.epoch, "", False, before.replicas)
    if not (latest := [view for view in views if view.epoch == epoch]):
        return None
    votes = Counter(view.primary for view in latest)
    primary = max(votes, key=lambda named: (votes[named], named == (before and before.primary)))
    troubles = {view.trouble for view in latest}
    trouble: Trouble = "down" if "down" in troubles else "switching" if any(troubles) else ""
    if informed := [view.replicas for view in latest if view.majority]:
        return View(primary, epoch, trouble, True, max(informed))
    known = before.replicas if before and before.epoch == epoch else latest[0].replicas
    return View(primary, epoch, trouble, False, known)
