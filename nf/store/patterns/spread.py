"""Keys that lie evenly over a cluster's slots, and so on every shard."""

import itertools

from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot


def spread_keys(prefix: bytes, count: int) -> list[bytes]:
    """One key, the prefix and a number, in each of `count` equal ranges of slots."""
    found: dict[int, bytes] = {}
    for number in itertools.count():
        key = prefix + b"%d" % number
        found.setdefault(key_slot(key) * count // REDIS_CLUSTER_HASH_SLOTS, key)
        if len(found) == count:
            break
    return list(found.values())
