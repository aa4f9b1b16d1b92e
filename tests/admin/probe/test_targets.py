import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nf.admin.probe.greeting import own_name
from nf.admin.probe.targets import Here, of_replicas, of_urls
from nf.base.errors import UserError
from nf.config import Settings
from nf.diameter.settings import DiameterSettings
from nf.ops.listening import Listening
from nf.ops.replicas import Replica
from nf.rx.model import Worker

HERE = Here("here", "ours", ("192.0.2.1", "198.51.100.1"))
THEIRS = ("192.0.2.2", "198.51.100.1", "2001:db8::2")


def replica(host, sbi, network, addresses=THEIRS, **more):
    said = Listening(sbi, addresses=addresses, network=network, **more)
    return Replica(host, 1, "1", 0, 1, True, listening=said)


def places(*replicas, port="sbi", workers=(), **tables):
    found = of_replicas(replicas, workers, msgspec.convert(tables, Settings), HERE)
    ports = (getattr(each, port) for each in found)
    return [each if isinstance(each, str) else (*each.hosts, each.number) for each in ports]


@pytest.mark.parametrize(
    ("running", "place"),
    [
        (replica("here", "http://0.0.0.0:1", "ours"), ("127.0.0.1", 1)),
        (replica("container", "http://[::]:1", "ours"), ("::1", "127.0.0.1", 1)),
        (replica("container", "http://127.0.0.5:1", "ours"), ("127.0.0.5", 1)),
        (replica("pod", "http://0.0.0.0:1", "other"), ("192.0.2.2", 1)),
        (replica("pod", "http://[::]:1", "other"), ("192.0.2.2", "2001:db8::2", 1)),
        (replica("mac", "http://0.0.0.0:1", "other", ()), ("mac", 1)),
        (replica("there", "http://192.0.2.9:1", "other"), ("192.0.2.9", 1)),
    ],
)
def test_a_replica_is_reached_where_it_listens(running, place):
    assert places(running) == [place]


def test_another_loopback_is_never_taken_for_ours_even_under_our_name():
    (reason,) = places(replica("here", "http://127.0.0.1:1", "a clone"))
    assert "only on the loopback of here" in reason


def test_our_own_diameter_port_is_dialled_at_an_address_that_may_connect():
    own = replica("here", "http://0.0.0.0:1", "ours", HERE.addresses, diameter="aaa://0.0.0.0:2")
    allow = {"allow": ["198.51.100.0/24"]}
    assert places(own, port="diameter", diameter=allow) == [("198.51.100.1", 2)]


def test_the_settings_stand_in_for_an_older_release_but_never_twice():
    old, twin, notifier = (Replica("there", pid, "0", 0, int(pid < 3), True) for pid in (1, 2, 3))
    first, second, third = places(old, twin, notifier, server={"host": "0.0.0.0", "port": 8})
    assert first == ("there", 8)
    assert "another replica's" in second
    assert "only a notifier" in third
    assert "server.port is 0" in places(old, server={"port": 0})[0]


def test_an_older_replica_s_workers_tell_whether_and_where_it_serves_diameter():
    old = [Replica(host, 1, "0", 0, 1, True) for host in "abc"]
    workers = [Worker("1", "a", 2, [], {}, replica="a 1 9"), Worker("2", "b", 2, [], {})]
    found = places(*old, port="diameter", workers=workers, server={"host": "::"})
    assert found == [("a", 9), ("b", 3868), "the replica does not serve Diameter"]


@pytest.mark.parametrize(
    ("typed", "clean"),
    [
        (" HTTP://Bsf.example.org:7777/ ", "http://bsf.example.org:7777"),
        ("bsf.example.org", "http://bsf.example.org:7777"),
        ("https://bsf.example.org", "https://bsf.example.org:443"),
        ("http://[::1]:8/a/nbsf-management/v1/pcfBindings?ipv4Addr=1", "http://[::1]:8/a"),
        ("http://0.0.0.0:8", "http://127.0.0.1:8"),
        ("aaa://bsf.example.org;transport=tcp", "aaa://bsf.example.org:3868"),
    ],
)
def test_a_url_is_taken_as_it_is_typed(typed, clean):
    assert [each.name for each in of_urls([typed, clean], Settings())] == [clean]


@given(st.lists(st.sampled_from([*"a1:/[]@ .?%é\n", "http://", "aaa://", "99999"])).map("".join))
def test_any_other_text_gets_a_clear_error(text):
    try:
        (target,) = of_urls([text], Settings())
    except UserError as error:
        problem = str(error)
    else:
        problem = ""
        assert of_urls([target.name], Settings()) == [target]
    assert not problem or problem.startswith("--url must look like")


@pytest.mark.parametrize(
    ("allow", "name"),
    [
        ((), "nf-probe.5gc.test"),
        (("pcscf.ims.test",), "nf-probe.5gc.test"),
        (("pcscf.ims.test", "*.ims.test"), "nf-probe.ims.test"),
        (("pcscf.ims.test", "nf-probe.mine"), "nf-probe.mine"),
    ],
)
def test_the_probe_takes_a_name_that_may_connect_and_never_a_peer_s(allow, name):
    assert own_name(DiameterSettings(origin_host="bsf.5gc.test", allow=allow)) == name
