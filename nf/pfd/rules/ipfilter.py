"""Checking that a flow description is an IPFilterRule (RFC 6733 clause 4.3.1).

Real cores also write protocols by name, ports after `ip`, and networks with host bits set, so these
are accepted too.
"""

import re
from ipaddress import ip_network

_RULE = re.compile(
    r"(?P<action>\S+) (?P<direction>\S+) (?P<protocol>\S+)"
    r" from (?P<source>\S+)(?: (?P<source_ports>\S+))?"
    r" to (?P<destination>\S+)(?: (?P<destination_ports>[0-9]\S*))?(?P<options>(?: \S+)*)"
)
_SAMPLE = "'permit out 6 from 192.0.2.0/24 443 to assigned'"
_PORTS = re.compile(r"([0-9]{1,5})(?:-([0-9]{1,5}))?")
_PROTOCOLS = {"ip", "tcp", "udp", "sctp", "icmp", "icmp6", "icmpv6", "gre", "esp", "ah"}
_OPTION = re.compile(
    r" (?:frag|established|setup|(?:ipoptions|tcpoptions|tcpflags|icmptypes) [a-z0-9!,-]+)(?!\S)"
)


def check_ip_filter_rule(text: str) -> None:
    """Raises a ValueError that says what is wrong, unless `text` is a valid rule."""
    if not text.isascii():
        odd = next(character for character in text if not character.isascii())
        raise ValueError(f"holds {odd!r} (U+{ord(odd):04X}), but must look like {_SAMPLE} in ASCII")
    plain = " ".join(text.lower().split()).replace(", ", ",").replace("! ", "!")
    if not (rule := _RULE.fullmatch(plain)):
        raise ValueError(f"must look like {_SAMPLE}")
    if rule["action"] not in ("permit", "deny"):
        raise ValueError(f"the action {rule['action']!r} is neither permit nor deny")
    if rule["direction"] not in ("in", "out"):
        raise ValueError(f"the direction {rule['direction']!r} is neither in nor out")
    protocol = rule["protocol"]
    if protocol not in _PROTOCOLS and not (protocol.isdigit() and int(protocol) <= 255):
        raise ValueError(f"the protocol {protocol!r} is neither a known name nor 0 to 255")
    for end in ("source", "destination"):
        _check_address(rule[end])
        if ports := rule[f"{end}_ports"]:
            _check_ports(ports)
    if unknown := _OPTION.sub("", rule["options"]).strip():
        raise ValueError(f"{unknown!r} is not an option of IPFilterRule")


def _check_address(text: str) -> None:
    address = text.removeprefix("!")
    if address in ("any", "assigned"):
        return
    try:
        # Python also takes zones and dotted masks, which the grammar does not.
        if "%" in address or "." in address.partition("/")[2]:
            raise ValueError
        ip_network(address, strict=False)
    except ValueError:
        raise ValueError(f"{text!r} is not an address, a network, any or assigned") from None


def _check_ports(text: str) -> None:
    for item in text.split(","):
        span = _PORTS.fullmatch(item)
        if not span or not int(span[1]) <= int(span[2] or span[1]) <= 65535:
            raise ValueError(f"{item!r} is not a port or a rising range of ports")
