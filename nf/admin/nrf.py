"""The operator's view of our profiles at the NRF, and deregistering or registering them again."""

import msgspec

from nf.base.errors import UnavailableError, UserError
from nf.nrf.client import NrfError
from nf.nrf.state import State, read_state, set_withdrawn
from nf.ops.audit import Audit
from nf.services import Services
from nf.store.client import Store


class ProfileDocument(msgspec.Struct, rename="camel"):
    nf_type: str
    nf_instance_id: str
    registered: bool
    heart_beat_timer: int | None
    problem: str | None
    site: str | None


class NrfDocument(msgspec.Struct):
    withdrawn: bool
    profiles: list[ProfileDocument]

    @classmethod
    def of(cls, state: State) -> "NrfDocument":
        profiles = [
            ProfileDocument(
                s.nf_type,
                s.instance_id,
                s.registered,
                s.heartbeat or None,
                s.error or None,
                s.site or None,
            )
            for s in state.profiles
        ]
        return cls(state.withdrawn, profiles)


async def rejoin(store: Store, *, dry_run: bool, audit: Audit) -> bool:
    """Lets the replicas register again. Returns whether there was a deregistration to undo."""
    if dry_run:
        return (await read_state(store)).withdrawn
    if undone := await set_withdrawn(store, False):
        await audit.record("nrf.register", "undid the deregistration")
    return undone


async def withdraw(services: Services, *, dry_run: bool, audit: Audit) -> dict[str, str]:
    """Deregisters our profiles until `rejoin`, and returns their instance ids by label.

    A repetition asks the NRF again, in case it missed the first request, and is not recorded.
    """
    if not services.nrf:
        raise UserError("no NRF is configured: set nrf.uri or nrf.scp_uri, as for `nf serve`")
    is_first = not dry_run and await set_withdrawn(services.store, True)
    try:
        ids = await services.nrf.withdraw(dry_run=dry_run)
    except NrfError as error:
        if is_first:
            await audit.record("nrf.deregister", "stopped the heartbeats; the NRF did not confirm")
        note = "heartbeats have stopped, and running replicas will go on trying"
        raise UnavailableError(f"the NRF did not confirm ({error}); {note}") from None
    if is_first:
        await audit.record("nrf.deregister", f"deregistered {', '.join(ids)}")
    return ids
