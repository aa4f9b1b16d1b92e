"""Everything that a store holds, and the forms in which nf writes a subscriber's names there."""

import zstandard

from nf.bsf.rules import terms
from nf.bsf.rules.record import digest
from nf.bsf.rules.ue import address_term
from nf.ops.audit import subject_digest
from nf.rx.store.keys import name_for

_READ = {
    b"string": ("GET",),
    b"hash": ("HGETALL",),
    b"set": ("SMEMBERS",),
    b"list": ("LRANGE", 0, -1),
    b"zset": ("ZRANGE", 0, -1),
    b"stream": ("XRANGE", "-", "+"),
}


def dump(redis):
    """Each key of each primary, with its name and all its contents as one string of bytes."""
    found = {}
    for server in redis.primaries:
        for key in server.call("KEYS", "*"):
            if (kind := server.call("TYPE", key)) != b"none":
                command, *arguments = _READ[kind]
                found[key] = _joined([key, server.call(command, key, *arguments)])
    return found


def traces(redis, *names):
    """The keys that hold each of these names, as text, packed or as a digest."""
    held = dump(redis)
    return {
        (name, key)
        for name in names
        for form in _forms(name)
        for key, contents in held.items()
        if form in contents
    }


def _joined(reply):
    if isinstance(reply, list):
        return b"\n".join(map(_joined, reply))
    is_compressed = reply and reply.startswith(zstandard.FRAME_HEADER)
    return zstandard.decompress(reply) if is_compressed else reply or b""


def _forms(name):
    found = [terms.supi(name), terms.gpsi(name)]
    forms = [name.removeprefix("imsi-").removeprefix("msisdn-").encode()]
    if address := ("." in name or ":" in name) and address_term(name):
        found.append(address)
        forms.append(address[2:])
    digests = [*map(digest, found), name_for(name.encode()), subject_digest(name)]
    return [*forms, *digests, *(bytes.fromhex(each.decode()) for each in digests)]
