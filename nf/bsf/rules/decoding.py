"""Decoding the registration of a PDU session sooner than its model does, and as strictly.

Matching the model's patterns takes three quarters of the time. Most of the members that have one
are the same for all the sessions of a PCF and slice, so those are matched once.
"""

import functools
from typing import Annotated

import msgspec
from msgspec import UNSET, Meta, UnsetType

from nf.bsf.model import IpEndPoint, Name, PcfBinding
from nf.sbi.types import MAX_LIST, Snssai, Text

_MAX_BYTES = 2048
"""Nothing of a longer body is remembered."""


class _Snssai(Snssai, frozen=True):  # type: ignore[misc]
    sd: Name = ""


class _EndPoint(IpEndPoint, frozen=True):  # type: ignore[misc]
    ipv4_address: Name = ""


class _Unmatched(PcfBinding):
    """A binding in which the commonest members have not been matched with their patterns."""

    supi: Name = ""
    gpsi: Name = ""
    pcf_id: Name = ""
    supp_feat: Text | UnsetType = UNSET
    snssai: _Snssai | UnsetType = UNSET
    pcf_ip_end_points: Annotated[
        tuple[_EndPoint, ...], Meta(min_length=1, max_length=MAX_LIST)
    ] = ()


_unmatched = msgspec.json.Decoder(_Unmatched).decode
_matched = msgspec.json.Decoder(PcfBinding).decode


def decode_session(body: bytes) -> PcfBinding:
    """The binding in a request's body, perhaps as a subclass. Raises DecodeError if it is unfit."""
    if len(body) > _MAX_BYTES:
        return _matched(body)
    binding = _unmatched(body)
    try:
        _match(binding.pcf_id, binding.supp_feat, binding.snssai, binding.pcf_ip_end_points)
    except msgspec.ValidationError:
        return _matched(body)
    return binding if (binding.supi + binding.gpsi).isprintable() else _matched(body)


@functools.lru_cache(maxsize=256)
def _match(
    pcf_id: str,
    features: str | UnsetType,
    snssai: Snssai | UnsetType,
    points: tuple[IpEndPoint, ...],
) -> None:
    shared = PcfBinding(pcf_id=pcf_id, supp_feat=features, snssai=snssai, pcf_ip_end_points=points)
    _matched(msgspec.json.encode(shared))
