"""Terms: the values by which bindings are found, in one spelling each.

A term's first byte says what it is. Keys are made from digests of terms, so the bytes here are
part of the stored format. `rules.record` explains the bucket of a term, and the home of a binding.
"""

from socket import AF_INET, AF_INET6, inet_ntop, inet_pton

import msgspec

from nf.bsf.model import IpAddr, MbsSessionId

Term = bytes

IPV4, IPV6 = b"4", b"6"
SUBNET_LENGTH = 64
"""The length of the IPv6 prefix within which a UE chooses its own addresses."""
SM_POLICY_PARTS = 64
PCF_SHARDS = tuple(b"%02x" % shard for shard in range(256))

_LENGTHS = {str(length): length for length in range(129)} | {f"0{n}": n for n in range(10)}
# For each family and length: how a term of that length begins, what it keeps, and how it ends.
_WHOLE_BYTES = {
    family[0]: {
        8 * kept: (family + bytes([8 * kept]), slice(2, 2 + kept), bytes(size - kept))
        for kept in range(size + 1)
    }
    for family, size in ((IPV4, 4), (IPV6, 16))
}


def ipv4(address: str) -> Term:
    """The term of an IPv4 address. Like the other parsers here, it raises ValueError."""
    try:
        return b"4\x20" + inet_pton(AF_INET, address)
    except (OSError, ValueError):
        raise ValueError("must be an IPv4 address such as 192.0.2.1") from None


def ipv4_network(text: str) -> Term:
    address, _, length = text.partition("/")
    return shortened(ipv4(address), int(length))


def ipv6(address: str) -> Term:
    try:
        return b"6\x80" + inet_pton(AF_INET6, address)
    except (OSError, ValueError):
        raise ValueError("must be an IPv6 address such as 2001:db8::1") from None


def ipv6_prefix(text: str) -> Term:
    address, _, length = text.partition("/")
    try:
        whole_address = b"6\x80" + inet_pton(AF_INET6, address)
        return whole_address if length == "128" else shortened(whole_address, _LENGTHS[length])
    except (KeyError, OSError, ValueError):
        raise ValueError("must be an IPv6 prefix such as 2001:db8:1:2::/64") from None


def shortened(prefix: Term, length: int) -> Term:
    """The prefix of this length that covers the given one. A prefix's second byte is its length."""
    if length == prefix[1]:
        return prefix
    if cut := _WHOLE_BYTES[prefix[0]].get(length):
        head, kept, zeros = cut
        return head + prefix[kept] + zeros
    size = len(prefix) - 2
    spare = size * 8 - length
    network = int.from_bytes(prefix[2:]) >> spare << spare
    return bytes((prefix[0], length)) + network.to_bytes(size)


def contains(network: Term, prefix: Term) -> bool:
    same_family = network[0] == prefix[0]
    return same_family and network[1] <= prefix[1] and shortened(prefix, network[1]) == network


def subnet(prefix: Term) -> Term:
    """The term of the /64 that this IPv6 address or prefix lies in, or empty bytes if it has none.

    It differs from the term of that /64 as a prefix, which finds the bindings that hold all of it.
    So a replica without `bsf.match_ipv6_subnet` never reads its bucket. That replica still removes
    a binding's hint there, because the record lists the digest.
    """
    inside = prefix.startswith(IPV6) and prefix[1] >= SUBNET_LENGTH
    return b"n" + prefix[2:10] if inside else b""


def mac(address: str) -> Term:
    return b"m" + bytes.fromhex(address.replace("-", ""))


def written(address: Term) -> str:
    """The text of an address, a prefix or a MAC address, as a query has it."""
    if address.startswith(IPV6):
        return f"{inet_ntop(AF_INET6, address[2:])}/{address[1]}"
    if address.startswith(IPV4):
        return inet_ntop(AF_INET, address[2:]) + (f"/{address[1]}" if address[1] < 32 else "")
    return address[1:].hex("-")


def supi(value: str) -> Term:
    return b"s" + value.encode()


def gpsi(value: str) -> Term:
    return b"g" + value.encode()


def pcf(pcf_id: str, shard: bytes) -> Term:
    """The term of one shard of a PCF's bindings.

    A PCF may have millions of bindings, so they are split by the first two digits of their ids.
    """
    return b"p" + shard + pcf_id.lower().encode()


def sm_policy(dnn: str, snssai: str) -> Term:
    """The term of bindings with a PCF for SM policy: by DNN, by canonical S-NSSAI, or by both.

    It serves a `paraCom` without a SUPI. Its bucket is large, and does not spread over a cluster.
    """
    return b"c" + msgspec.json.encode((dnn.lower(), snssai))


def sm_policy_part(term: Term, part: int) -> Term:
    """The term of one of the `SM_POLICY_PARTS` into which an `sm_policy` term's bindings fall."""
    return b"%b%d" % (term, part)


def names_no_ue(term: Term) -> bool:
    """Whether this is an `sm_policy` term, which all the bindings of a network may share."""
    return term.startswith(b"c")


def whole(body: bytes) -> Term:
    """A term made of a whole body, for a binding that has no other term fit to be its home."""
    return b"w" + body


def mbs_session(session: MbsSessionId) -> list[Term]:
    """The terms of an MBS session, one for each identifier, since either of them names it."""
    found, nid = [], session.nid.lower()
    if tmgi := session.tmgi:
        plmn = tmgi.plmn_id
        found.append(f"t{tmgi.mbs_service_id.lower()}-{plmn.mcc}-{plmn.mnc}-{nid}".encode())
    if ssm := session.ssm:
        found.append(b"x" + _ip(ssm.source_ip_addr) + _ip(ssm.dest_ip_addr) + nid.encode())
    if not found:
        raise ValueError("must hold tmgi or ssm")
    return found


def _ip(address: IpAddr) -> Term:
    match address.ipv4_addr, address.ipv6_addr, address.ipv6_prefix:
        case text, "", "" if text:
            return ipv4(text)
        case "", text, "" if text:
            return ipv6(text)
        case "", "", text if text:
            return ipv6_prefix(text)
    raise ValueError("each address of ssm must hold one of ipv4Addr, ipv6Addr and ipv6Prefix")
