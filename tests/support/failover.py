"""A replicated store whose primaries die, and are replaced only when a test says so."""

import asyncio

from loadtest.faults.outages import replica_of
from loadtest.stores import Deployment
from tests.support.node import eventually

PATIENT = {"3gpp-sbi-max-rsp-time": "19000"}


def replicated(topology):
    config = ["cluster-require-full-coverage no"]
    return Deployment(topology, replicas=2, patience=120_000, config=config)


def advised(redis, **more):
    """The `redis` section. A loaded machine must not pass for an outage."""
    return {"url": redis.url, "wait_replicas": 1, "timeout": 5, **more}


class Failover:
    def __init__(self, redis):
        self._redis = redis
        self._heirs = []

    async def kill(self, *nodes):
        """Kills every primary, once these replicas of nf know which servers could stand in."""
        doomed = self._redis.primaries
        for primary in doomed:
            offset = primary.call("ROLE")[1]
            await eventually(lambda: _replicas_at(primary, offset) == 2)  # noqa: B023
        stores = [node.app.store for node in nodes]
        addresses = [(each.host, each.port) for each in doomed]
        await eventually(lambda: all(s.standby.stands_in_for(a) for s in stores for a in addresses))
        self._heirs = [replica_of(self._redis, primary) for primary in doomed]
        for primary in doomed:
            primary.kill()
        await eventually(lambda: all(set(addresses) <= s.outages.current.keys() for s in stores))
        # Each replica with Diameter listens for its inbox, and for the others' routes and peers.
        listeners = 3 * sum(bool(node.app.services.rx) for node in nodes)
        first = sorted(set(self._redis.servers) - set(doomed), key=lambda each: each.port)[:3]
        await eventually(lambda: all(set(addresses) <= s.standby.silent for s in stores))
        await eventually(lambda: any(_listeners_at(each) == listeners for each in first))

    async def promote(self):
        if self._redis.sentinels:
            await asyncio.to_thread(self._redis.sentinels[0].call, "SENTINEL", "FAILOVER", "nf")
        else:
            for heir in self._heirs:
                heir.call("CLUSTER", "FAILOVER", "TAKEOVER")


def _listeners_at(server):
    channels = server.call("PUBSUB", "CHANNELS", "*@*")
    return sum(server.call("PUBSUB", "NUMSUB", each)[1] for each in channels)


def _replicas_at(primary, offset):
    return sum(int(each[2]) >= offset for each in primary.call("ROLE")[2])
