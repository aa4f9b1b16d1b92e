"""A registration that is sent again keeps its binding, and so its Location."""

from collections.abc import Sequence

from nf.bsf.rules.documents import canonical
from nf.bsf.rules.kinds import M
from nf.bsf.rules.record import Binding, Record, encode_record
from nf.bsf.store.bindings import BindingStore


async def renew_original(
    bindings: BindingStore[M], new: Binding[M], neighbours: Sequence[Binding[M]], deadline: float
) -> Binding[M] | None:
    """The neighbour that `new` repeats, if there is one.

    It counts as registered now. The request may come from a later session that got its orphan's
    address again, which must not be taken for stale.
    """
    originals = [each for each in neighbours if _repeats(new, each)]
    if not originals:
        return None
    original = min(originals, key=lambda binding: binding.id)
    record = Record(original.record.body, original.record.digests, new.record.created)
    renewed = bindings.parse(original.id, encode_record(record))
    # The first answer may have been lost in a failover, and some of the hints with it.
    for reply in bindings.put_hints(original.id, original.hinted):
        await reply
    if await bindings.rewrite(original, renewed, deadline):
        return renewed
    # If it is still the same, another repetition has renewed it just now.
    if (current := await bindings.get(original.id)) and _repeats(new, current):
        await bindings.confirm(current.id)
        return current
    return None


def _repeats(new: Binding[M], old: Binding[M]) -> bool:
    ours, theirs = new.record.body, old.record.body
    return ours == theirs or (new.model == old.model and canonical(ours) == canonical(theirs))
