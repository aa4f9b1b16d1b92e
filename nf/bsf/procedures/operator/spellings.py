"""The ways in which people write a UE's identities and addresses. These rules do no I/O."""

import re
from ipaddress import IPv6Address, ip_network
from typing import NamedTuple

from nf.base.pasted import pasted, plain, sip_uri, unlabelled
from nf.bsf.rules import terms
from nf.bsf.rules.terms import Term
from nf.events.model import GPSI_TYPES, SUPI_TYPES

SUPI_LABELS, GPSI_LABELS = "supi|imsi", r"gpsi|msisdn|tel(?!:)\.?|phone"
ADDRESS_LABELS = (
    r"address|ip|ipv4(?:addr)?|ipv6(?:prefix)?|mac(?:addr48)?|framed-ip-address|framed-ipv6-prefix"
    r"|(?:c=)?in ip[46]"
)

_TYPED = re.compile("|".join(SUPI_TYPES + GPSI_TYPES), re.IGNORECASE | re.ASCII)
# A slash may follow an area code. Further on, it begins another number's last digits.
_NUMBER = re.compile(r"(?!(?:[^0-9]*[0-9]){9}.*/)\(?\+?[ (]?[0-9][0-9 ()./-]*")
_WELL_FORMED = re.compile(r"(?:imsi|msisdn)-[0-9]{5,15}")
# No country has a mobile country code that begins with 0, but test networks have 001 and 002.
_DIALLED = re.compile(r"\(?(?:\+|0(?!0[0-2]))")
# TS 23.003 clause 13.3 derives this private identity from an IMSI.
_OF_IMSI = re.compile(r"([0-9]{14,15})@ims\.mnc[0-9]+\.mcc[0-9]+\.3gppnetwork\.org", re.IGNORECASE)
_WITH_PORT = re.compile(r"\[([^\]]+)\](?::[0-9]{1,5})?|([0-9]+(?:\.[0-9]+){3}):[0-9]{1,5}")
_MAC = re.compile(r"(?:[0-9a-f][ :-]*){12}|[0-9a-f]{4}(?:\.[0-9a-f]{4}){2}", re.IGNORECASE)


class Identity(NamedTuple):
    """What a typed SUPI or GPSI may be stored as. The last spelling has the form of TS 29.571."""

    spellings: list[str]
    is_understood: bool
    """Any text is a valid identity, so even one that is not understood is looked for."""


def supi_in(text: str) -> Identity:
    kind, value = _typed(text, SUPI_LABELS, "imsi-", "nai-")
    if kind == "imsi-" and _NUMBER.fullmatch(number := plain(value)):
        is_understood = _is_exact(text, SUPI_LABELS) or not _DIALLED.match(number)
        return _identity(text, [kind + _digits(number)], is_understood=is_understood)
    meant = [kind + value]
    if derived := _OF_IMSI.fullmatch(value):
        meant += [] if _TYPED.match(pasted(text)) else [f"imsi-{derived[1]}"]
    is_named = kind in ("gci-", "gli-") or (kind == "nai-" and "@" in value)
    return _identity(text, meant, is_understood=is_named or _is_nai(text))


def gpsi_in(text: str) -> Identity:
    kind, value = _typed(text, GPSI_LABELS, "msisdn-", "extid-")
    if kind == "msisdn-" and _NUMBER.fullmatch(number := plain(value)):
        if _is_exact(text, GPSI_LABELS):
            return _identity(text, [kind + number], is_understood=True)
        # `00` leads to a country code, and `(0)` is dialled only within that country.
        international = _digits(number.replace("(0)", "")).removeprefix("00")
        meant = [kind + _digits(number), kind + international]
        return _identity(text, meant, is_understood=not international.startswith("0"))
    return _identity(text, [kind + value], is_understood=kind == "extid-" and "@" in value)


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(plain(text)))


def address_in(text: str) -> Term | None:
    """The term of an IP address, a prefix or a MAC address. A port that follows is dropped."""
    text = plain(unlabelled(text, ADDRESS_LABELS))
    if uri := sip_uri(text):
        text = uri[1]
    if with_port := _WITH_PORT.fullmatch(text):
        text = with_port[1] or with_port[2]
    try:
        network = ip_network(re.sub(r"%[^/\s]*", "", text), strict=False)
    except ValueError:
        return terms.mac(re.sub("[ .:-]", "", text)) if _MAC.fullmatch(text) else None
    first = network.network_address
    if isinstance(first, IPv6Address) and first.ipv4_mapped and network.num_addresses == 1:
        return terms.ipv4(str(first.ipv4_mapped))
    return (terms.ipv4_network if network.version == 4 else terms.ipv6_prefix)(str(network))


def _typed(text: str, labels: str, numeric: str, named: str) -> tuple[str, str]:
    """An identity's type, which is guessed if it is left out, and the rest of it."""
    value = unlabelled(text, labels)
    if uri := sip_uri(value):
        value = uri[0] if is_number(uri[0]) else "@".join(uri)
    if typed := _TYPED.match(value):
        return typed[0].lower(), value[typed.end() :]
    return numeric if is_number(value) else named, value


def _is_exact(text: str, labels: str) -> bool:
    """Whether the text has the form of TS 29.571, so that its leading zeros are meant."""
    return bool(_WELL_FORMED.fullmatch(plain(unlabelled(text, labels)).lower()))


def _is_nai(text: str) -> bool:
    """Whether the text says that it is a NAI, which then needs no realm."""
    return pasted(text).lower().startswith("nai-")


def _identity(text: str, meant: list[str], *, is_understood: bool) -> Identity:
    return Identity([each for each in dict.fromkeys((text, *meant)) if each], is_understood)


def _digits(number: str) -> str:
    return re.sub("[^0-9]", "", number)
