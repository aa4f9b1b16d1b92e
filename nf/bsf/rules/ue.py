"""Which UE a binding or a message is about, for the operator who looks for it."""

import contextlib
import re

import msgspec

from nf.bsf.rules import terms
from nf.bsf.rules.terms import Term
from nf.events.model import Ue
from nf.sbi.types import Model

_MOST_SEARCHED = 8 * 1024
_MOST_DECODED = 64 * 1024
_MOST_ADDRESSES = 64
_LONGEST, _LONGEST_ADDRESS = 512, 64
_MEMBER = re.compile(
    rb'"(supi|gpsi|ipv4Addr|ipv6Prefix(?:es)?|macAddr48|macAddrs|addIpv6Prefixes|addMacAddrs'
    rb'|ipv[46]FrameRouteList)"\s{0,64}:\s{0,64}("(?:[^"\\]|\\.){1,1024}+"|\[[^\[\]]{0,4096}\])'
)


class UeMembers(Model):
    """The members in which a binding names its UE: the identities, and one address of each kind."""

    supi: str = ""
    gpsi: str = ""
    ipv4_addr: str = ""
    ipv6_prefix: str = ""
    mac_addr48: str = ""


class _Listed(UeMembers):
    add_ipv6_prefixes: tuple[str, ...] = ()
    add_mac_addrs: tuple[str, ...] = ()
    ipv4_frame_route_list: tuple[str, ...] = ()
    ipv6_frame_route_list: tuple[str, ...] = ()


_listed = msgspec.json.Decoder(_Listed).decode


def note_binding(ue: Ue, message: bytes) -> None:
    """Adds to `ue` what a binding or a subscription says of it. The message need not be valid."""
    try:
        members = msgspec.structs.asdict(_listed(message[:_MOST_DECODED]))
    except (ValueError, msgspec.DecodeError, RecursionError):
        note_mentions(ue, message)
    else:
        for name, value in members.items():
            if value:
                note(ue, name, value)


def note_mentions(ue: Ue, message: bytes) -> None:
    """Adds to `ue` the identities and addresses that the start of a message names, at any depth.

    This searches the text for JSON members, so the message need not be valid JSON.
    """
    for name, value in _MEMBER.findall(message, 0, _MOST_SEARCHED):
        with contextlib.suppress(ValueError, msgspec.DecodeError, RecursionError):
            note(ue, name.decode(), msgspec.json.decode(value, type=str | tuple[str, ...]))


def note(ue: Ue, member: str, given: str | tuple[str, ...]) -> None:
    """Adds a JSON member's value to `ue`. A SUPI or GPSI that `ue` already has is kept.

    Any member other than `supi` and `gpsi` is taken to hold addresses.
    """
    for value in (given,) if isinstance(given, str) else given[:_MOST_ADDRESSES]:
        if member == "supi":
            ue.supi = ue.supi or value[:_LONGEST]
        elif member == "gpsi":
            ue.gpsi = ue.gpsi or value[:_LONGEST]
        elif value not in ue.addresses and len(ue.addresses) < _MOST_ADDRESSES:
            ue.addresses.append(value[:_LONGEST_ADDRESS])


def address_term(text: str) -> Term | None:
    """The term of an address, a prefix or a MAC address as peers write it, or None."""
    try:
        if ":" in text:
            return terms.ipv6_prefix(text) if "/" in text else terms.ipv6(text)
        if "." in text:
            return terms.ipv4_network(text) if "/" in text else terms.ipv4(text)
        return terms.mac(text)
    except ValueError:
        return None
