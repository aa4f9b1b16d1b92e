"""Taking our profiles away from the NRF."""

from nf.app import App
from nf.base.errors import UnavailableError, UserError
from nf.config import Settings
from nf.nrf.client import NrfError
from nf.store.client import Store


async def withdraw(settings: Settings, store: Store, *, dry_run: bool) -> dict[str, str]:
    """Returns the instance ids that the NRF no longer has, by NF type."""
    app = App(settings, store)
    try:
        if not app.membership:
            raise UserError("no NRF is configured: set nrf.uri or nrf.scp_uri, as for `nf serve`")
        return await app.membership.withdraw(dry_run=dry_run)
    except NrfError as error:
        note = "heartbeats have stopped, and running replicas will go on trying"
        raise UnavailableError(f"the NRF did not confirm ({error}); {note}") from None
    finally:
        await app.close()
