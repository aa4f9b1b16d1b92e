"""Places: the tracking areas, cells and RAN nodes of a NetworkAreaInfo (TS 29.554 clause 5.6.2.8),
and the short form in which an operator writes them.
"""

import re
from collections.abc import Sequence
from typing import Annotated, Any

import msgspec
from msgspec import UNSET, Meta, UnsetType

from nf.sbi.body import explain
from nf.sbi.types import Model, Nid, PlmnId, matching

MAX_PLACES = 1024
"""The most places of each kind in one request or one area."""

_HEX = "[0-9A-Fa-f]"
_SOME = Meta(min_length=1, max_length=MAX_PLACES)
_HexId = Annotated[str, matching(f"{_HEX}+", "hexadecimal digits", max_length=64)]
_NG_ENB = f"S?MacroNGeNB-{_HEX}{{5}}|LMacroNGeNB-{_HEX}{{6}}"
_ENB = f"S?MacroeNB-{_HEX}{{5}}|LMacroeNB-{_HEX}{{6}}|HomeeNB-{_HEX}{{7}}"


class _Place(Model, kw_only=True):
    """A tracking area, cell or RAN node. Its `identity` tells it apart within its network."""

    plmn_id: PlmnId
    nid: Nid = ""

    def identity(self) -> str:
        raise NotImplementedError

    def key(self) -> str:
        """A text that is the same for every spelling of this place."""
        return f"{self.plmn_id.mcc}-{self.plmn_id.mnc}/{self.nid}/{self.identity()}".lower()


class Tai(_Place):
    tac: Annotated[str, matching(f"{_HEX}{{4}}|{_HEX}{{6}}", "four or six hexadecimal digits")]

    def identity(self) -> str:
        return f"tac-{self.tac:0>6}"


class Ncgi(_Place):
    nr_cell_id: Annotated[str, matching(f"{_HEX}{{9}}", "nine hexadecimal digits")]

    def identity(self) -> str:
        return f"nr-{self.nr_cell_id}"


class Ecgi(_Place):
    eutra_cell_id: Annotated[str, matching(f"{_HEX}{{7}}", "seven hexadecimal digits")]

    def identity(self) -> str:
        return f"eutra-{self.eutra_cell_id}"


class GNbId(Model):
    bit_length: Annotated[int, Meta(ge=22, le=32)]
    value: Annotated[str, matching(f"{_HEX}{{6,8}}", "six to eight hexadecimal digits")] = (
        msgspec.field(name="gNBValue")
    )


class GlobalRanNodeId(_Place):
    g_nb_id: GNbId | UnsetType = UNSET
    nge_nb_id: Annotated[str, matching(_NG_ENB, "an ng-eNB id such as MacroNGeNB-0001a")] = ""
    e_nb_id: Annotated[str, matching(_ENB, "an eNB id such as MacroeNB-0001a")] = ""
    n3_iwf_id: _HexId = ""
    wagf_id: _HexId = ""
    tngf_id: _HexId = ""

    def __post_init__(self) -> None:
        if len(self._identities()) != 1:
            raise ValueError("needs exactly one of gNbId, ngeNbId, eNbId, n3IwfId, wagfId, tngfId")

    def identity(self) -> str:
        return self._identities()[0]

    def _identities(self) -> list[str]:
        gnb = self.g_nb_id
        ids = {
            "gnb": "" if gnb is UNSET else f"{gnb.bit_length}-{gnb.value:0>8}",
            "ngenb": self.nge_nb_id,
            "enb": self.e_nb_id,
            "n3iwf": self.n3_iwf_id,
            "wagf": self.wagf_id,
            "tngf": self.tngf_id,
        }
        return [f"{kind}-{value}" for kind, value in ids.items() if value]


class NetworkAreaInfo(Model):
    tais: Annotated[tuple[Tai, ...], _SOME] = ()
    ncgis: Annotated[tuple[Ncgi, ...], _SOME] = ()
    ecgis: Annotated[tuple[Ecgi, ...], _SOME] = ()
    g_ran_node_ids: Annotated[tuple[GlobalRanNodeId, ...], _SOME] = ()


def places_in(info: NetworkAreaInfo | UnsetType) -> tuple[_Place, ...]:
    return () if info is UNSET else (*info.tais, *info.ncgis, *info.ecgis, *info.g_ran_node_ids)


def place_keys(info: NetworkAreaInfo | UnsetType) -> set[str]:
    return {place.key() for place in places_in(info)}


_WRITTEN = re.compile(r"([0-9]+)-([0-9]+)-([^@]+)(?:@(.*))?")
_GNB = re.compile(r"gnb([0-9]{2})-(.*)", re.IGNORECASE)
_NODE_KINDS = {
    f"{size}{kind}".lower(): (member, f"{size}{kind}")
    for kind, member in (("NGeNB", "ngeNbId"), ("eNB", "eNbId"))
    for size in ("Macro", "LMacro", "SMacro", "Home")
}


def parse_places(
    tais: Sequence[str], ncgis: Sequence[str], ecgis: Sequence[str], ran_nodes: Sequence[str]
) -> NetworkAreaInfo | UnsetType:
    """Reads places that are written `MCC-MNC-ID` or `MCC-MNC-ID@NID`. Raises ValueError."""
    kinds: tuple[tuple[str, Sequence[str], type[_Place], str, str], ...] = (
        ("tais", tais, Tai, "tac", "001-01-00002a"),
        ("ncgis", ncgis, Ncgi, "nrCellId", "001-01-00000a001"),
        ("ecgis", ecgis, Ecgi, "eutraCellId", "001-01-0000a01"),
        ("ran_nodes", ran_nodes, GlobalRanNodeId, "", "001-01-gNB24-00000a"),
    )
    lists: list[Any] = []
    for name, texts, kind, member, example in kinds:
        if len(texts) > MAX_PLACES:
            raise ValueError(f"{name}: more than the limit of {MAX_PLACES}")
        try:
            lists.append(tuple(_parse_place(text, kind, member) for text in texts))
        except ValueError as error:
            raise ValueError(f"{name}: {error}; write it like {example}") from None
    return NetworkAreaInfo(*lists) if any(lists) else UNSET


def written_places(info: NetworkAreaInfo | UnsetType) -> dict[str, list[str]]:
    """The places as an operator writes them, keyed by the parameter names of `parse_places`."""
    if info is UNSET:
        return {}
    kinds = {
        "tais": [_written(place, place.tac) for place in info.tais],
        "ncgis": [_written(place, place.nr_cell_id) for place in info.ncgis],
        "ecgis": [_written(place, place.eutra_cell_id) for place in info.ecgis],
        "ran_nodes": [_written(place, _written_node(place)) for place in info.g_ran_node_ids],
    }
    return {kind: places for kind, places in kinds.items() if places}


def _written(place: _Place, identity: str) -> str:
    return f"{place.plmn_id.mcc}-{place.plmn_id.mnc}-{identity}{place.nid and '@'}{place.nid}"


def _written_node(node: GlobalRanNodeId) -> str:
    if (gnb := node.g_nb_id) is UNSET:
        return node.nge_nb_id or node.e_nb_id
    return f"gNB{gnb.bit_length}-{gnb.value}"


def _parse_place(text: str, kind: type[_Place], member: str) -> _Place:
    if not (match := _WRITTEN.fullmatch(text.strip())):
        raise ValueError(f"{text!r} is not MCC-MNC-ID")
    mcc, mnc, identity, nid = match.groups()
    members = {member: identity} if member else _node(identity)
    place = {"plmnId": {"mcc": mcc, "mnc": mnc}, **members, **({"nid": nid} if nid else {})}
    try:
        return msgspec.convert(place, kind)
    except msgspec.ValidationError as error:
        pointer, reason = explain(error)
        raise ValueError(f"in {text!r}, {pointer.rpartition('/')[2]} {reason}") from None


def _node(identity: str) -> dict[str, Any]:
    if gnb := _GNB.fullmatch(identity):
        return {"gNbId": {"bitLength": int(gnb[1]), "gNBValue": gnb[2]}}
    kind, _, number = identity.partition("-")
    if kind.lower() not in _NODE_KINDS:
        raise ValueError(f"{identity!r} is no gNB, ng-eNB or eNB")
    member, spelling = _NODE_KINDS[kind.lower()]
    return {member: f"{spelling}-{number}"}
