"""Which server holds which key: a single one, the primary that the Sentinels name, or a cluster."""

import asyncio
import logging
import secrets
from collections.abc import Callable

from redis.crc import key_slot

from nf.store.errors import StoreError
from nf.store.servers import isolation
from nf.store.servers.cluster import SlotFinder, Slots
from nf.store.servers.dial import Dialer
from nf.store.servers.epochs import View
from nf.store.servers.hello import Ask, identify
from nf.store.servers.replication import reaches_replicas
from nf.store.servers.sentinels import Sentinels
from nf.store.servers.url import Address, StoreUrl

log = logging.getLogger(__name__)

NOBODY: Address = ("nobody", 0)
"""Stands for the primary of a cluster's slots that have none, which is always away."""

_FOLLOW_SECONDS = 1.0
_HURRY_SECONDS = 0.1
_CUT_OFF = (
    "no majority of the Sentinels can be heard and the primary has lost a replica, so another may"
    " have taken its place"
)


class Topology:
    """Knows the store's primaries, and follows them through failovers and moves of slots.

    It calls `on_change` whenever `primaries`, `why_unusable` or `switching` may have changed.
    """

    def __init__(
        self, url: StoreUrl, dialer: Dialer, ask: Ask, on_change: Callable[[], None]
    ) -> None:
        self.kind = url.topology
        self.service = url.service
        self.primaries: list[Address] = []
        self.slots: Slots = []
        """The owner of each slot; empty outside a cluster."""
        self.sentinels = Sentinels(url, dialer, self._adopt)
        self._seed = url.addresses[0]
        self._dialer = dialer
        self._ask = ask
        self._on_change = on_change
        self._slot_finder = SlotFinder(url.addresses, ask)
        self._isolation = isolation.Isolation(ask)
        self._view: View | None = None
        self._cut_off = self._has_gaps = False

    @property
    def why_unusable(self) -> str:
        """Why the primary must not be used, though it may answer; empty if it may be used."""
        if self._view and self._view.trouble:
            return "the Sentinels are replacing the primary"
        return _CUT_OFF if self._cut_off else ""

    @property
    def switching(self) -> bool:
        """True while a primary that works is being replaced, which takes about a second."""
        return bool(self._view and self._view.trouble == "switching")

    def owner(self, key: bytes) -> Address | None:
        """The primary that holds this key. None if its slot has none, or one that is cut off."""
        if not self.slots:
            return self.primaries[0]
        node = self.slots[key_slot(key)]
        return None if node in self._isolation.nodes else node

    def holder(self, key: bytes) -> Address | None:
        """Like `owner`, but it also names a primary that is cut off, or `NOBODY`."""
        if self.slots:
            return self.slots[key_slot(key)] or NOBODY
        return next(iter(self.primaries), None)

    @property
    def holders(self) -> list[Address]:
        return [*self.primaries, NOBODY] if self._has_gaps else self.primaries

    def replicas_of(self, primary: Address | None) -> list[Address]:
        """The servers that follow a primary, or have lately. Some may be down."""
        if self.kind == "cluster":
            return self._slot_finder.replicas.get(primary, []) if primary else []
        return sorted(self.sentinels.servers - {primary})

    @property
    def servers(self) -> list[Address]:
        """The primaries, and then their replicas."""
        replicas = (each for primary in self.primaries for each in self.replicas_of(primary))
        return list(dict.fromkeys([*self.primaries, *replicas]))

    def spare_key(self, node: Address) -> bytes:
        """A key that holds nothing, in a slot of this node if it has any."""
        keys = (b"nf:live:spare:" + secrets.token_hex(4).encode() for _ in range(1000))
        return next((key for key in keys if self.holder(key) == node), b"nf:live:spare")

    async def discover(self) -> None:
        if self.kind == "single" and (await identify(self._ask, self._seed)).cluster:
            self.kind = "cluster"
        if self.kind == "sentinel":
            await self.sentinels.start()
            await self._check_cut_off()
        elif self.kind == "cluster":
            self.slots = await self._slot_finder.find()
            self.primaries = sorted(filter(None, owners := set(self.slots)))
            self._has_gaps = None in owners
        else:
            self.primaries = [self._seed]
        self._on_change()

    async def follow(self, is_failing_over: Callable[[], bool]) -> None:
        while self.kind != "single":
            # A cluster announces no failover, so it is asked more often during one.
            hurry = self.slots and is_failing_over()
            await asyncio.sleep(_HURRY_SECONDS if hurry else _FOLLOW_SECONDS)
            try:
                await (self._check_cut_off() if self.kind == "sentinel" else self.discover())
            except StoreError as error:
                log.debug("the store's topology is unknown", extra={"reason": str(error)})

    async def watch_isolation(self) -> None:
        while self.kind == "cluster":
            await asyncio.gather(self.check_isolation(), asyncio.sleep(isolation.POLL_SECONDS))

    async def check_isolation(self) -> None:
        await self._isolation.check(self.primaries)

    def _adopt(self, view: View) -> None:
        self._view, self.primaries = view, [view.primary]
        self._cut_off = self._cut_off and not view.majority
        self._on_change()

    async def _check_cut_off(self) -> None:
        """Decides whether the primary may have been replaced without our hearing of it.

        That can happen when no Sentinel that we reach hears at least half of all Sentinels. A
        failover takes a replica away from the old primary. So we go on using the primary for as
        long as all its replicas confirm a write.
        """
        view, confirmed = self._view, True
        if view and view.replicas and not view.majority:
            confirmed = await reaches_replicas(self._dialer, view.primary, view.replicas)
        self._cut_off = not (confirmed or (self._view and self._view.majority))
        self._on_change()
