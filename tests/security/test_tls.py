import asyncio
import socket
import ssl
import time

import httpx
import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from nf.base.errors import UserError
from nf.http.client import Client, ClientError
from nf.security.tls import Certificates, TlsSettings
from tests.support.bindings import BINDINGS, binding
from tests.support.keys import SAVINGS, Authority, ec_key, private_pem
from tests.support.node import client, eventually
from tests.support.receiver import Receiver

both_protocols = pytest.mark.parametrize("http2", [True, False], ids=["http2", "http1"])


@pytest.fixture
def ca(tmp_path):
    return Authority(tmp_path, "core")


@pytest.fixture
def other_ca(tmp_path):
    return Authority(tmp_path, "other")


@pytest.fixture
async def outbound():
    clients = []

    def make(certificates):
        clients.append(Client(certificates.client_context))
        return clients[-1]

    yield make
    for made in clients:
        await made.close()


async def served(url, context, http2=True):
    """Whether a new connection gets an answer."""
    async with client(url, http2=http2, verify=context) as http:
        try:
            return (await http.get(BINDINGS, params={"ipv4Addr": "192.0.2.9"})).status_code == 204
        except (httpx.TransportError, ssl.SSLError):
            return False


@both_protocols
async def test_both_protocols_are_served_over_tls(serve, ca, http2):
    node = await serve(tls=ca.issue("nf").settings)
    async with client(node.url, http2=http2, verify=ca.client_context()) as http:
        response = await http.post(BINDINGS, json=binding())
    assert response.http_version == ("HTTP/2" if http2 else "HTTP/1.1")
    assert response.headers["location"].startswith(f"https://127.0.0.1:{node.port}/")
    assert not await served(f"http://127.0.0.1:{node.port}", False, http2)


async def test_alpn_prefers_http2(serve, ca):
    node, context = await serve(tls=ca.issue("nf").settings), ca.client_context()
    for offered, chosen in ((["http/1.1", "h2"], "h2"), (["http/1.1"], "http/1.1")):
        context.set_alpn_protocols(offered)
        _, writer = await asyncio.open_connection("127.0.0.1", node.port, ssl=context)
        assert writer.get_extra_info("ssl_object").selected_alpn_protocol() == chosen
        writer.transport.abort()


@both_protocols
async def test_mutual_tls_takes_only_valid_certificates_of_its_ca(serve, ca, other_ca, http2):
    node = await serve(tls={**ca.issue("nf").settings, "client_ca_file": str(ca.file)})
    assert await served(node.url, ca.client_context(ca.issue("pcf")), http2)
    for pair in (None, other_ca.issue("stranger"), ca.issue("expired", days=-1)):
        assert not await served(node.url, ca.client_context(pair), http2)


async def test_a_real_replica_takes_up_a_new_certificate_and_client_ca(spawn, redis, ca, other_ca):
    pair, trusted = ca.issue("nf"), ca.file.with_name("trusted.pem")
    trusted.write_text(ca.file.read_text())
    files = {**pair.settings, "client_ca_file": str(trusted), "reload_interval": "0.05"}
    env = {f"NF_TLS__{name.upper()}": value for name, value in files.items()}
    replica = spawn("serve", "--redis-url", redis.url, env=env)
    old_client, new_client = ca.issue("old"), other_ca.issue("new")

    async with client(replica.url, verify=ca.client_context(old_client)) as open_before:
        assert (await open_before.post(BINDINGS, json=binding())).status_code == 201
        other_ca.issue("nf", days=30)
        trusted.write_text(other_ca.file.read_text())
        await eventually(lambda: served(replica.url, other_ca.client_context(new_client)))
        assert await served(replica.url, other_ca.client_context(new_client), http2=False)
        assert not await served(replica.url, other_ca.client_context(old_client))
        assert (await open_before.get(f"{BINDINGS}?ipv4Addr=10.45.0.2")).status_code == 200

    def days_left():
        expiry = replica.metric("nf_tls_certificate_expiry_timestamp_seconds", role="server")
        return round((expiry - time.time()) / 86400)

    await eventually(lambda: days_left() == 30)


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
async def test_resuming_a_session_does_not_outlast_the_clients_ca(serve, ca, other_ca, version):
    trusted = ca.file.with_name("trusted.pem")
    trusted.write_text(ca.file.read_text())
    tls = {**ca.issue("nf").settings, "client_ca_file": str(trusted), "reload_interval": 0.02}
    node, context = await serve(tls=tls), ca.client_context(ca.issue("old"))
    context.maximum_version = version

    def call(session=None):
        plain = socket.create_connection(("127.0.0.1", node.port), 20)
        try:
            with context.wrap_socket(plain, server_hostname="127.0.0.1", session=session) as secure:
                secure.sendall(b"GET / HTTP/1.1\r\nhost: nf\r\nconnection: close\r\n\r\n")
                return b"".join(iter(secure.recv, b"")) and secure.session
        except OSError:
            return None

    session = await asyncio.to_thread(call)
    assert session
    trusted.write_text(other_ca.file.read_text())
    await eventually(lambda: served(node.url, ca.client_context(other_ca.issue("new"))))
    assert not await asyncio.to_thread(call, session)


async def test_a_half_renewed_pair_leaves_the_old_one_in_use(serve, ca, caplog):
    pair = ca.issue("nf")
    node = await serve(tls={**pair.settings, "reload_interval": 0.02})
    pair.key.write_text(private_pem(ec_key()))
    await eventually(lambda: "keeping the old certificates" in caplog.text)
    assert await served(node.url, ca.client_context())


@pytest.mark.parametrize("saving", SAVINGS)
async def test_files_are_read_however_they_were_saved(serve, ca, saving):
    pair, context = ca.issue("nf"), ca.client_context(ca.issue("pcf"))
    pair.cert.write_text(pair.cert.read_text() + pair.key.read_text())
    for file in (pair.cert, ca.file):
        file.write_bytes(SAVINGS[saving]("# Zürich\n" + file.read_text()))
    node = await serve(tls={"cert_file": str(pair.cert), "client_ca_file": str(ca.file)})
    assert await served(node.url, context)


def test_an_unusable_file_is_refused_with_the_setting_and_the_cause(ca, tmp_path):
    pair, other, locked = ca.issue("nf"), ca.issue("other"), tmp_path / "locked.key"
    locked.write_text(private_pem(ec_key(), b"secret"))
    for files, message in [
        ({"cert_file": tmp_path / "absent"}, "tls.cert_file: cannot read .*absent"),
        ({"cert_file": pair.cert}, "holds no private key"),
        ({"cert_file": pair.key}, "holds no certificate"),
        ({"cert_file": pair.cert, "key_file": other.key}, "cannot use .*nf.pem with the key in"),
        ({"client_cert_file": pair.cert, "client_key_file": locked}, "client_cert_file.*encrypted"),
        ({"ca_file": pair.key}, "tls.ca_file: .* holds no certificate"),
    ]:
        with pytest.raises(UserError, match=message):
            Certificates(TlsSettings(**{name: str(path) for name, path in files.items()}))


async def test_outbound_calls_present_our_certificate_on_both_protocols(ca, outbound):
    calls = outbound(Certificates(TlsSettings(ca_file=str(ca.file), **ca.issue("nf").settings)))
    async with Receiver(ssl=ca.server_context(ca.issue("peer"))) as peer:
        assert (await calls.request("POST", peer.url, body=b"{}")).status == 204

    async def answer(request):
        return web.Response(text=str(request.get_extra_info("peercert")["subject"]))

    old_peer = RawTestServer(answer)
    await old_peer.start_server(ssl=ca.server_context(ca.issue("peer"), "http/1.1"))
    try:
        assert b"'nf'" in (await calls.request("GET", str(old_peer.make_url("/")))).body
    finally:
        await old_peer.close()


async def test_outbound_calls_verify_the_peer(ca, other_ca, outbound):
    ours = ca.issue("nf").settings
    for trust, pair, cause in [
        ({"ca_file": str(ca.file)}, other_ca.issue("stranger"), "issuer"),
        ({"ca_file": str(ca.file)}, ca.issue("elsewhere", host="192.0.2.1"), "mismatch"),
        ({}, ca.issue("private"), "verify failed"),
    ]:
        async with Receiver(ssl=ca.server_context(pair)) as peer:
            with pytest.raises(ClientError, match=cause):
                await outbound(Certificates(TlsSettings(**trust, **ours))).request("GET", peer.url)
            assert not peer.requests


async def test_outbound_calls_take_up_a_renewed_client_certificate(ca, other_ca, outbound):
    pair = other_ca.issue("caller")
    files = {f"client_{name}": path for name, path in pair.settings.items()}
    certificates = Certificates(TlsSettings(ca_file=str(ca.file), reload_interval=0.02, **files))
    calls, watcher = outbound(certificates), asyncio.create_task(certificates.watch())

    async def accepted():
        try:
            return await calls.request("GET", peer.url)
        except ClientError:
            return None

    async with Receiver(ssl=ca.server_context(ca.issue("peer"))) as peer:
        assert not await accepted()
        ca.issue("caller")
        assert (await eventually(accepted)).status == 204
    watcher.cancel()
