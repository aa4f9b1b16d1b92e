"""The admin API's operation that erases a subscriber."""

from typing import Annotated

from msgspec import Meta

from nf.admin.erase.places import WAIT_SECONDS, Erased, erase_subscriber
from nf.ops.audit import Audit
from nf.ops.operations import Changing, OperationInput, Operations
from nf.services import Services


class Erasing(OperationInput, kw_only=True):
    """The SUPI is in the body, so that no proxy logs it."""

    supi: Annotated[str, Meta(min_length=1, max_length=1024, description="With or without imsi-.")]
    wait: Annotated[float, Meta(ge=0, le=60, description="Seconds to wait for the peers.")] = (
        WAIT_SECONDS
    )


def operations(services: Services) -> Operations:
    found = Operations()

    @found.post("/erase")
    async def erase(body: Erasing, query: Changing, audit: Audit) -> Erased:
        """Remove a subscriber from the store, and end its calls. `remaining` says what is left."""
        return await erase_subscriber(
            services, body.supi, dry_run=query.dry_run, audit=audit, wait=body.wait
        )

    return found
