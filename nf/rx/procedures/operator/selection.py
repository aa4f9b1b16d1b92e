"""Which sessions an operator means, and on which lists they can be."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from nf.bsf.lookup import Ue
from nf.rx.model import Route
from nf.rx.procedures.operator.names import names_of
from nf.rx.procedures.operator.peers import RxPeer
from nf.rx.store.lists import Between


class WantedUe(NamedTuple):
    """The UE whose sessions are wanted."""

    names: Sequence[str]
    """The identities and addresses under which its sessions may be listed."""
    has_all_names: bool
    """If this is false, it may have sessions under a name that is not known."""
    admits: Callable[[Ue], bool]
    check_understood: Callable[[], None]


@dataclass(frozen=True, slots=True)
class Selection:
    """What a session must match, in every member that is given."""

    description: str = ""
    """The filters as the operator gave them."""
    ue: WantedUe | None = None
    session_id: bytes | None = None
    pcscf: frozenset[bytes] = frozenset()
    pcf: frozenset[bytes] = frozenset()
    may_be_agent: bool = False
    """Whether `pcscf` may have passed on the requests of other AFs."""

    @classmethod
    def of(
        cls,
        description: str,
        peers: Sequence[RxPeer],
        *,
        ue: WantedUe | None,
        session: str | None,
        pcscf: str | None,
        pcf: str | None,
    ) -> "Selection":
        """Finds the named peers among the known ones. Raises UserError as `names_of` does."""
        afs = frozenset[str]() if pcscf is None else names_of(pcscf, "pcscf", peers)
        pcfs = frozenset[str]() if pcf is None else names_of(pcf, "pcf", peers)
        own = {peer.name for peer in peers if peer.role == "pcscf"}
        return cls(
            description,
            ue,
            None if session is None else session.encode(),
            frozenset(map(str.encode, afs)),
            frozenset(map(str.encode, pcfs)),
            may_be_agent=not afs <= own or any(afs.intersection(peer.via) for peer in peers),
        )

    @property
    def selective(self) -> bool:
        return bool(self.ue or self.session_id or self.pcscf or self.pcf)

    def check_understood(self) -> None:
        """Raises UserError for an odd identity. Call it when a search has found no session."""
        if self.ue:
            self.ue.check_understood()

    def admits(self, route: Route) -> bool:
        """Whether a session meets all but `session_id`, which leads straight to its route."""
        return (
            (not self.ue or (route.ue is not None and self.ue.admits(route.ue)))
            and (not self.pcscf or route.af_name in self.pcscf or route.via in self.pcscf)
            and (not self.pcf or route.pcf_name in self.pcf)
        )

    def may_be_on(self, between: Between) -> bool:
        fits_af = not (self.pcscf and between.af) or self.may_be_agent or between.af in self.pcscf
        return fits_af and (not (self.pcf and between.pcf) or between.pcf in self.pcf)
