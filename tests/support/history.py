"""Reading a replica's history as the commands do."""

from nf.bsf.procedures.operator.criteria import Criteria
from nf.history.search import Wanted
from tests.support.node import eventually


def wanted(**given):
    ue = Criteria(**{n: given.pop(n) for n in ("supi", "gpsi", "address") if n in given})
    return Wanted(ue, **given)


async def history(node, count, **given):
    """The events that match, oldest first, once there are at least so many."""

    async def read():
        items = (await node.app.services.history.page(wanted(**given), 10_000)).items
        return len(items) >= count and [items[::-1]]

    return (await eventually(read))[0]


def steps(events):
    return [(event.operation, event.result, event.reason) for event in events]
