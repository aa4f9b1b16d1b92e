"""TLS and ACL users against the system's redis-server: the embedded one is built without TLS."""

import pytest

from loadtest.stores import Server, free_port
from nf.store.errors import StoreError
from nf.store.opening import connected
from nf.store.settings import RedisSettings
from tests.support.keys import SAVINGS, Authority
from tests.support.node import eventually
from tests.support.tools import require


@pytest.fixture
def ca(tmp_path):
    return Authority(tmp_path, "redis")


@pytest.fixture
def start(tmp_path, ca, monkeypatch):
    require("redis-server")
    monkeypatch.setenv("REDIS_SERVER", "redis-server")
    servers = []

    def start(*config, host="127.0.0.1", sentinel=False):
        port, pair = free_port(), ca.issue(f"server-{len(servers)}", host=host)
        tls = {"port": port, "cert-file": pair.cert, "key-file": pair.key, "ca-cert-file": ca.file}
        lines = [f"tls-{name} {value}" for name, value in tls.items()]
        servers.append(server := Server(tmp_path, *lines, *config, sentinel=sentinel))
        server.tls_port = port
        return server

    yield start
    for server in servers:
        server.kill()


@pytest.fixture
def mutual(ca):
    return {"ca_file": str(ca.file), **ca.issue("nf").settings}


async def round_trip(url, **settings):
    async with connected(url, RedisSettings(timeout=10, **settings)) as store:
        await store.write("SET", b"nf:key", "value")
        return await store.read("GET", b"nf:key")


async def test_the_server_is_verified(start, ca):
    trust = {"ca_file": str(ca.file)}
    url = f"rediss://127.0.0.1:{start('tls-auth-clients no').tls_port}"
    assert await round_trip(url, **trust) == b"value"
    with pytest.raises(StoreError, match="verify failed"):
        await round_trip(url)
    elsewhere = start("tls-auth-clients no", host="192.0.2.1")
    with pytest.raises(StoreError, match="mismatch"):
        await round_trip(f"rediss://127.0.0.1:{elsewhere.tls_port}", **trust)


async def test_mutual_tls_needs_our_certificate(start, mutual):
    url = f"rediss://127.0.0.1:{start().tls_port}"
    assert await round_trip(url, **mutual) == b"value"
    with pytest.raises(StoreError):
        await round_trip(url, ca_file=mutual["ca_file"])


async def test_sentinels_are_asked_over_tls(start, mutual):
    monitor = f"sentinel monitor nf 127.0.0.1 {start().tls_port} 1"
    sentinel = start("tls-replication yes", monitor, sentinel=True)
    url = f"rediss+sentinel://127.0.0.1:{sentinel.tls_port}/nf"
    assert await round_trip(url, **mutual) == b"value"


async def test_a_certificate_without_the_address_that_sentinel_names_is_explained(start, mutual):
    port = start(host="redis.example.org").tls_port
    sentinel = start(
        "tls-replication yes", f"sentinel monitor nf 127.0.0.1 {port} 1", sentinel=True
    )
    with pytest.raises(
        StoreError, match=rf"^Redis at 127.0.0.1:{port} .*announce-hostnames yes.*$"
    ):
        await round_trip(f"rediss+sentinel://127.0.0.1:{sentinel.tls_port}/nf", **mutual)


async def test_a_cluster_is_reached_over_tls(start, mutual):
    node = start("cluster-enabled yes", "tls-cluster yes", f"cluster-port {free_port()}")
    node.call("CLUSTER", "ADDSLOTSRANGE", 0, 16383)
    await eventually(lambda: b"cluster_state:ok" in node.call("CLUSTER", "INFO"))
    assert await round_trip(f"rediss+cluster://127.0.0.1:{node.tls_port}", **mutual) == b"value"


async def test_credentials_and_certificates_are_read_anew_for_each_connection(
    start, mutual, ca, tmp_path
):
    server = start(
        "user nf on >first ~nf:* &nf:* +@all", "user default on nopass +@admin +@connection"
    )
    user, password = tmp_path / "user", tmp_path / "password"
    user.write_bytes(SAVINGS["utf16"]("nf\n"))
    password.write_bytes(SAVINGS["bom"]("wrong\n"))
    files = {"username_file": str(user), "password_file": str(password), **mutual}
    url = f"rediss://127.0.0.1:{server.tls_port}"

    async def works():
        try:
            return await store.write("INCR", b"nf:count")
        except StoreError:
            return False

    async with connected(url, RedisSettings(**files)) as store:
        assert not await works()
        password.write_bytes(SAVINGS["bom"]("first\n"))
        await eventually(works)

        ca.issue("nf", days=-1)
        server.call("ACL", "SETUSER", "nf", "resetpass", ">second")
        assert server.call("CLIENT", "KILL", "USER", "nf")
        password.write_text("second")
        assert not await works()
        ca.issue("nf")
        await eventually(works)
