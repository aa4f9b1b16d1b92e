"""A callback's headers, and its way through an SCP."""

import socket

import pytest

from nf.base.errors import UserError
from nf.http.client import Client, ClientError
from nf.notifier.guard import ForbiddenTargetError, Guard
from nf.notifier.poster import Poster
from nf.notifier.producer import Delivery
from nf.notifier.scp import Scp
from nf.notifier.settings import NotifierSettings
from tests.pfd.support import create, data, subscribe
from tests.support.receiver import Receiver

CALLBACK = {"callback": "Nbsf_Management_Notify", "sender": "BSF"}
TARGET = "3gpp-sbi-target-apiroot"


@pytest.fixture(autouse=True)
def _names(monkeypatch):
    """Every name is answered here, and leads to loopback or nowhere."""
    real = socket.getaddrinfo

    def resolve(host, *arguments, **options):
        if host not in ("smf.test", "127.0.0.1"):
            raise socket.gaierror("no such name")
        return real("127.0.0.1", *arguments, **options)

    monkeypatch.setattr(socket, "getaddrinfo", resolve)


@pytest.fixture
async def scp():
    async with Receiver() as scp:
        yield scp


@pytest.fixture
def post():
    async def agent(nf_type):
        return f"{nf_type}-1".encode()

    async def post(uri, *, via=None, allow=(), **members):
        guard = Guard(allow)
        guarded, trusting = Client(None, guard.check_address), Client(None)
        scp = via and Scp(f"{via.url}/prefix/", trusting)
        try:
            poster = Poster(NotifierSettings(timeout=20), guarded, guard, agent, scp)
            return (await poster.post(Delivery(uri, b"{}", **CALLBACK, **members))).status
        finally:
            await guarded.close()
            await trusting.close()

    return post


async def test_a_callback_names_its_sender_and_itself(post, receiver):
    await post(receiver.url)
    headers = receiver.requests[0].headers
    assert headers["user-agent"] == "BSF-1"
    assert headers["3gpp-sbi-callback"] == "Nbsf_Management_Notify"
    assert TARGET not in headers


async def test_the_scp_gets_the_path_and_is_told_the_target(post, scp, receiver):
    root = f"http://smf.test:{receiver.port}"
    # The allow list is for what peers name, and so need not hold the SCP.
    assert await post(f"{root}/a%2Fb?c=d#e", via=scp, allow=["smf.test"]) == 204
    (request,) = scp.requests
    assert (request.path, request.headers[TARGET]) == ("/prefix/a%2Fb?c=d", root)
    assert request.headers["3gpp-sbi-callback"] == "Nbsf_Management_Notify"
    assert not receiver.connections


async def test_an_af_is_not_behind_the_scp(post, scp, receiver):
    await post(receiver.url, via=scp, northbound=True)
    assert TARGET not in receiver.requests[0].headers
    assert not scp.connections


async def test_the_guard_judges_the_target_and_not_the_scp(post, scp, receiver):
    for host, allow in [
        ("127.0.0.1", ["192.0.2.0/24"]),
        ("smf.test", ["192.0.2.0/24"]),
        ("smf.test", ["other.test"]),
        ("127.0.0.1;.core.test", ["*.core.test"]),
    ]:
        with pytest.raises(ForbiddenTargetError):
            await post(f"http://{host}:{receiver.port}/", via=scp, allow=allow)
    assert not scp.connections


async def test_a_name_that_only_the_scp_knows_must_be_listed(post, scp):
    with pytest.raises(ClientError, match=r"list it in notifier\.allow"):
        await post("http://smf.core.test/", via=scp)
    assert not scp.connections
    assert await post("http://smf.core.test/", via=scp, allow=["*.core.test"]) == 204


async def test_a_redirect_is_judged_and_goes_through_the_scp_too(post, scp, receiver):
    moved = {"location": f"{receiver.url}/new"}
    scp.respond = lambda request: (307, b"", moved) if request.path.endswith("old") else 204
    old = f"http://smf.test:{receiver.port}/old"
    assert await post(old, via=scp) == 204
    assert (scp.requests[1].path, scp.requests[1].headers[TARGET]) == ("/prefix/new", receiver.url)
    with pytest.raises(ForbiddenTargetError):
        await post(old, via=scp, allow=["smf.test"])
    assert not receiver.connections


async def test_an_scp_can_hand_over_to_another_that_the_guard_allows(post, scp, receiver):
    handover = {"cause": "SCP_REDIRECTION", "targetScp": receiver.url}
    scp.respond = lambda request: (307, handover, {"location": f"{scp.url}/ignored"})
    with pytest.raises(ForbiddenTargetError):
        await post("http://smf.core.test/a", via=scp, allow=["*.core.test"])
    assert await post("http://smf.core.test/a", via=scp, allow=["*.core.test", "127.0.0.1"]) == 204
    (request,) = receiver.requests
    assert (request.path, request.headers[TARGET]) == ("/a", "http://smf.core.test")


@pytest.mark.parametrize("via_scp", [False, True])
async def test_a_replica_uses_its_scp_only_if_told_to(serve, scp, receiver, via_scp):
    node = await serve(jobs=False, nrf={"scp_uri": scp.url}, notifier={"via_scp": via_scp})
    await subscribe(node.http, f"{receiver.url}/pfds")
    await create(node.http, data("video"))
    called, spared = (scp, receiver) if via_scp else (receiver, scp)
    headers = (await called.received(1))[0].headers
    assert headers.get(TARGET) == (receiver.url if via_scp else None)
    assert headers["3gpp-sbi-callback"].startswith("Nnef_PFDmanagement_")
    refusal = await node.http.get("/nnef-pfdmanagement/v1/applications/none")
    assert headers["user-agent"] == refusal.headers["server"]
    assert not spared.connections


async def test_going_through_an_scp_needs_one(serve):
    with pytest.raises(UserError, match=r"via_scp needs nrf\.scp_uri"):
        await serve(notifier={"via_scp": True})
