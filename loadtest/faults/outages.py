"""What can befall the servers of a Deployment. Each function blocks until it is over."""

import contextlib
import shutil
import time
from collections.abc import Callable, Iterable, Iterator, Sequence

from redis.crc import key_slot

from loadtest.stores import Deployment, Server, free_port, wait_until


def primary_of(redis: Deployment, key: bytes) -> Server:
    if redis.topology != "cluster":
        return redis.primaries[0]
    return _owner(redis, redis.primaries[0], key_slot(key))


def replicas_of(redis: Deployment, primary: Server) -> list[Server]:
    following = [b"slave", primary.host.encode(), primary.port]
    running = (server for server in redis.servers if server.process.poll() is None)
    return [server for server in running if server.call("ROLE")[:3] == following]


def replica_of(redis: Deployment, primary: Server) -> Server:
    return replicas_of(redis, primary)[0]


@contextlib.contextmanager
def replication_broken(redis: Deployment, primary: Server, spared: int = 0) -> Iterator[None]:
    """A stalled replica alone would still find every write in its socket afterwards."""
    with contextlib.ExitStack() as stack:
        for replica in replicas_of(redis, primary)[spared:]:
            stack.enter_context(replica.stalled())
        primary.call("CLIENT", "KILL", "TYPE", "replica")
        yield


def fail_over(
    redis: Deployment,
    primary: Server,
    lag: float = 0,
    spared: int = 0,
    mark: Callable[[str], None] = lambda event: None,
) -> None:
    """Kills a primary and brings it back. For `lag` seconds before, it has reached only the number
    of its replicas that is `spared`. `mark` is told of each step.
    """
    heirs = replicas_of(redis, primary)
    with replication_broken(redis, primary, spared) if lag else contextlib.nullcontext():
        time.sleep(lag)
        mark(f"{primary.address} killed")
        primary.kill()
    heir = promoted(heirs)
    mark(f"{heir.address} promoted")
    rejoin(redis, primary, heir)


def promoted(heirs: Sequence[Server]) -> Server:
    wait_until(lambda: any(heir.is_primary for heir in heirs), "a failover", 90)
    return next(heir for heir in heirs if heir.is_primary)


def rejoin(redis: Deployment, dead: Server, heir: Server) -> None:
    """Waits for `heir` to be promoted, and starts `dead` as its replica."""
    promoted([heir])
    wait_until(lambda: _sentinels_name(redis, heir), "the Sentinels to agree")
    if redis.sentinels:
        # The Sentinels would see to this too, but only after some ten seconds.
        dead.configure(f"replicaof {heir.host} {heir.port}")
    dead.start()
    wait_until(lambda: dead.is_synced_replica, "the old primary to follow the new")


@contextlib.contextmanager
def demoted(single: Server) -> Iterator[None]:
    single.call("REPLICAOF", "127.0.0.1", free_port())
    yield
    single.call("REPLICAOF", "NO", "ONE")


def demote(redis: Deployment, primary: Server) -> None:
    """Makes a primary a replica, without a word to nf."""
    if redis.topology == "cluster":
        replica_of(redis, primary).call("CLUSTER", "FAILOVER")
        wait_until(lambda: primary.is_synced_replica, "the demotion")
    else:
        # It comes back empty, and the Sentinels go on naming it for a good 20 seconds.
        heirs = replicas_of(redis, primary)
        primary.kill()
        shutil.rmtree(primary.directory / "appendonlydir", ignore_errors=True)
        (primary.directory / "dump.rdb").unlink(missing_ok=True)
        primary.configure(f"replicaof 127.0.0.1 {free_port()}")
        primary.start()
        heir = promoted(heirs)
        primary.call("REPLICAOF", heir.host, heir.port)


def wait_until_whole(redis: Deployment) -> None:
    """Until every server is a primary or in step with one, and no failover is under way."""

    def whole() -> bool:
        primaries = redis.primaries
        replicas = [replica for primary in primaries for replica in replicas_of(redis, primary)]
        flags = (s.call("SENTINEL", "MASTER", "nf")[9] for s in redis.sentinels)
        return (
            len(primaries) == (3 if redis.topology == "cluster" else 1)
            and len(primaries) + len(replicas) == len(redis.servers)
            and all(replica.is_synced_replica for replica in replicas)
            and _sentinels_name(redis, primaries[0])
            and all(flag == b"master" for flag in flags)
            and not any(map(_doubts_a_server, redis.sentinels or primaries))
        )

    wait_until(whole, "the servers to settle", 120)


def _doubts_a_server(server: Server) -> bool:
    if b"sentinel" in server.call("HELLO", 2):
        flags = (replica[9] for replica in server.call("SENTINEL", "REPLICAS", "nf"))
        return any(flag != b"slave" for flag in flags)
    return b"cluster" in server.call("HELLO", 2) and any(
        b"fail" in line.split()[2] for line in server.call("CLUSTER", "NODES").splitlines()
    )


def _sentinels_name(redis: Deployment, primary: Server) -> bool:
    named = [primary.host.encode(), b"%d" % primary.port]
    return all(
        sentinel.call("SENTINEL", "GET-MASTER-ADDR-BY-NAME", "nf") == named
        for sentinel in redis.sentinels
    )


def move_slots(redis: Deployment, slots: Iterable[int]) -> None:
    """Moves each slot to the next shard, in the steps that `redis-cli --cluster reshard` takes."""
    primaries = redis.primaries
    names = {server: server.call("CLUSTER", "MYID") for server in primaries}
    moved = {}
    for slot in slots:
        source = _owner(redis, primaries[0], slot)
        target = moved[slot] = primaries[(primaries.index(source) + 1) % len(primaries)]
        target.call("CLUSTER", "SETSLOT", slot, "IMPORTING", names[source])
        source.call("CLUSTER", "SETSLOT", slot, "MIGRATING", names[target])
        while keys := source.call("CLUSTER", "GETKEYSINSLOT", slot, 4):
            source.call("MIGRATE", target.host, target.port, "", 0, 5000, "KEYS", *keys)
        for server in dict.fromkeys((target, source, *primaries)):
            server.call("CLUSTER", "SETSLOT", slot, "NODE", names[target])
    wait_until(
        lambda: all(
            _owner(redis, server, slot) is target
            for slot, target in list(moved.items())[-3:]
            for server in redis.servers
        ),
        "every node to learn of the move",
    )


def flush_scripts(redis: Deployment) -> None:
    for server in redis.primaries:
        server.call("SCRIPT", "FLUSH")


def _owner(redis: Deployment, asked: Server, slot: int) -> Server:
    ranges = asked.call("CLUSTER", "SLOTS")
    port = next(primary[1] for first, last, primary, *_ in ranges if first <= slot <= last)
    return next(server for server in redis.servers if server.port == port)
