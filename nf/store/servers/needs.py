"""The commands that nf needs of Redis, by what fails without them.

Each is a valid command line, in which $key stands for a key or a channel of ours.
"""

from typing import NamedTuple


class Need(NamedTuple):
    loss: str
    """What fails without these commands. It is empty if nf is of no use without them."""
    tried: tuple[str, ...] = ()
    """Commands that change nothing, and are run. So a proxy's refusal is seen too."""
    looked_up: tuple[str, ...] = ()
    """Commands that are not run. Redis is asked whether it has them, and permits them."""


def _lines(text: str) -> tuple[str, ...]:
    return tuple(line.strip() for line in text.split(","))


TIME_IN_SCRIPTS = "TIME in scripts"
"""A managed service may refuse TIME there alone."""

ALWAYS = (
    Need(
        "",
        # PEXPIRETIME is new in Redis 7, as is the function that looks commands up.
        _lines(
            f"EVAL return 1 $key, EVALSHA {40 * '0'} 1 $key, GET $key, PEXPIRETIME $key, TIME,"
            f" {TIME_IN_SCRIPTS}"
        ),
        _lines(
            """SET $key 1, DEL $key, UNLINK $key, EXISTS $key, EXPIRE $key 1, PEXPIRE $key 1,
            PEXPIREAT $key 1, PERSIST $key, PTTL $key, HSET $key 1 1, HSETNX $key 1 1, HGET $key 1,
            HMGET $key 1, HGETALL $key, HKEYS $key, HVALS $key, HLEN $key, HEXISTS $key 1,
            HDEL $key 1, HINCRBY $key 1 1, HRANDFIELD $key, HSCAN $key 0, SADD $key 1,
            SMEMBERS $key, SPOP $key, ZADD $key 1 1, ZREM $key 1, ZCARD $key, ZCOUNT $key 1 1,
            ZLEXCOUNT $key - +, ZSCORE $key 1, ZMSCORE $key 1, ZPOPMIN $key, ZRANGE $key 1 1,
            ZRANGEBYLEX $key - +, ZRANGEBYSCORE $key 1 1, ZREVRANGEBYLEX $key + -,
            ZREVRANGEBYSCORE $key 1 1, ZREMRANGEBYLEX $key - +, ZREMRANGEBYSCORE $key 1 1,
            ZSCAN $key 0"""
        ),
    ),
    Need("notifications are slower, and nf trace fails", ("PUBLISH $key 1", "SUBSCRIBE $key")),
    Need("the sweep, listings and backups fail", looked_up=("SCAN 0", "TYPE $key")),
    Need("large PFD changes and restores fail", looked_up=("COPY $key $key", "RENAME $key $key")),
    Need(
        "the audit record and the console's charts fail",
        looked_up=_lines(
            "XADD $key * 1 1, XTRIM $key MINID 1, XRANGE $key - +, XREVRANGE $key + -"
        ),
    ),
    Need("the history fails", looked_up=("HSTRLEN $key 1",)),
    Need(
        "Diameter Rx fails",
        looked_up=_lines(
            """GETEX $key, LPUSH $key 1, RPUSH $key 1, LLEN $key, LRANGE $key 1 1, LREM $key 1 1,
            LTRIM $key 1 1, BLMPOP 1 1 $key LEFT"""
        ),
    ),
)
WITH_REPLICAS = Need("", ("WAIT 0 1",))
IN_CLUSTER = (
    Need("a primary that is cut off is noticed late", ("CLUSTER NODES",)),
    Need("requests fail while slots move", looked_up=("ASKING",)),
    Need("reads and calls fail during a failover", looked_up=("READONLY",)),
)
