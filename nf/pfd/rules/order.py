"""When the order of a PFD's rules matters, and when a sorted file is to count as unchanged.

The first IPFilterRule that matches decides (RFC 6733 clause 4.3.1), so order has a meaning where
`permit` and `deny` are mixed. All other rules of one kind are alternatives.
"""

from itertools import groupby

from msgspec.structs import replace

from nf.pfd.model import Pfd


def normal(pfd: Pfd) -> Pfd:
    """The PFD with its rules sorted, as far as that keeps their meaning."""
    runs = (sorted(run) for _, run in groupby(pfd.flow_descriptions, _denies))
    return replace(
        pfd,
        flow_descriptions=tuple(rule for run in runs for rule in run),
        urls=tuple(sorted(pfd.urls)),
        domain_names=tuple(sorted(pfd.domain_names)),
    )


def in_stored_order(
    wanted: tuple[Pfd, ...], stored: tuple[Pfd, ...], *, exact_flows: bool
) -> tuple[Pfd, ...]:
    """`wanted`, with the stored PFD in place of each that differs only in a meaningless order.

    With `exact_flows`, any order of flow descriptions counts, since some SMFs use only the first.
    """
    if wanted == stored or not stored:
        return wanted

    def same(was: Pfd, pfd: Pfd) -> bool:
        reordered = exact_flows and was.flow_descriptions != pfd.flow_descriptions
        return not reordered and normal(was) == normal(pfd)

    old = {pfd.pfd_id: pfd for pfd in stored}
    pairs = ((old.get(pfd.pfd_id, pfd), pfd) for pfd in wanted)
    return tuple(was if same(was, pfd) else pfd for was, pfd in pairs)


def moved_flows(old: Pfd, new: Pfd) -> set[str]:
    """The flow descriptions that have changed places, if that has a meaning or is all there is."""
    before, after = old.flow_descriptions, new.flow_descriptions
    if sorted(before) != sorted(after) and len(set(map(_denies, after))) < 2:
        return set()
    both = set(before) & set(after)
    was, now = ([rule for rule in rules if rule in both] for rules in (before, after))
    return {rule for pair in zip(was, now, strict=False) if pair[0] != pair[1] for rule in pair}


def _denies(rule: str) -> bool:
    return rule.lstrip()[:4].lower() == "deny"
