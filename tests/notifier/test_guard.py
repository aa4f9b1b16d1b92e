"""The guard as a pure rule. Nothing here connects or resolves."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nf.notifier.guard import ForbiddenTargetError, Guard


def passes(check, *arguments):
    try:
        check(*arguments)
    except ForbiddenTargetError:
        return False
    return True


@pytest.mark.parametrize(
    "uri",
    ["http://127.0.0.1:8000/a?b", "https://smf.example.org", "HTTP://[2001:db8::1]/", "http://smf"],
)
def test_ordinary_callbacks_pass(uri):
    assert passes(Guard().check_uri, uri)


@pytest.mark.parametrize(
    "uri",
    [
        "",
        "/relative",
        "ftp://example.org/",
        "http://",
        "http://example.org:0/",
        "http://example.org:99999/",
        "http://[::1/",
        "http://user:secret@example.org/",
        "http://example.org/a b",
        "http://example.org/\r\nx: y",
        "http://example.org\\@example.net/",
    ],
)
def test_what_is_no_plain_http_uri_is_refused(uri):
    assert not passes(Guard().check_uri, uri)


@pytest.mark.parametrize(
    "address",
    [
        "169.254.1.1",
        "224.0.0.1",
        "0.0.0.0",
        "0.1.2.3",
        "255.255.255.255",
        "::",
        "fe80::1",
        "ff02::1",
        "::ffff:169.254.1.1",
        "64:ff9b::a9fe:101",
        "2002:a9fe:101::",
    ],
)
def test_special_addresses_are_refused_as_written_and_as_resolved(address):
    host = f"[{address}]" if ":" in address else address
    for guard in (Guard(), Guard(["*.example.org", "0.0.0.0/0", "::/0"])):
        assert not passes(guard.check_uri, f"http://{host}/")
        assert not passes(guard.check_address, "smf.example.org", address)


@pytest.mark.parametrize(
    ("host", "address", "allowed"),
    [
        ("smf.example.org", "192.0.2.1", True),
        ("a.b.example.org.", "192.0.2.1", True),
        ("NEF", "192.0.2.1", True),
        ("other", "10.1.2.3", True),
        ("other", "::ffff:10.1.2.3", True),
        ("example.org", "192.0.2.1", False),
        ("badexample.org", "192.0.2.1", False),
        ("127.0.0.1", "127.0.0.1", False),
    ],
)
def test_an_allow_list_narrows_by_name_or_network(host, address, allowed):
    guard = Guard(["*.example.org", "nef", "10.0.0.0/8"])
    assert passes(guard.check_address, host, address) == allowed


def test_a_name_that_cannot_match_is_refused_without_resolving():
    assert not passes(Guard(["nef"]).check_uri, "http://other/")
    assert passes(Guard(["nef", "10.0.0.0/8"]).check_uri, "http://other/")


@pytest.mark.parametrize("allow", [["nef"], ["10.0.0.0/8"]])
@pytest.mark.parametrize("host", ["pcf", "127.0.0.13", "[2001:db8:0:0::1]"])
def test_a_url_of_the_operator_needs_no_entry_and_its_address_opens_no_other_port(allow, host):
    guard = Guard(allow, [f"http://{host}:7777"])
    assert passes(guard.check_uri, f"http://{host}:7777/sessions/1")
    assert passes(guard.check_address, host.strip("[]"), "127.0.0.13")
    other_port = f"http://{host}:6379/"
    assert passes(guard.check_uri, other_port) == passes(Guard(allow).check_uri, other_port)
    assert not passes(guard.check_address, "other", "127.0.0.13")
    assert not passes(guard.check_address, host.strip("[]"), "169.254.0.1")


def test_a_bad_allow_entry_is_named():
    with pytest.raises(ValueError, match=r"'10\.0\.0\.0/33'"):
        Guard(["10.0.0.0/33"])


@given(st.text(alphabet="a1.:[]%@/?#é\u2100-", max_size=12))
def test_any_authority_gets_a_verdict_and_none_passes_an_allow_list(authority):
    assert not passes(Guard(["smf"]).check_uri, f"http://{authority}")


def test_a_host_that_has_passed_opens_no_other_port_or_uri():
    guard = Guard(["10.0.0.0/8"], ["http://192.0.2.1:7777"])
    guard.check_uri("http://192.0.2.1:7777/a")
    for uri in ("http://192.0.2.1:7778/a", "http://user@192.0.2.1:7777/a") * 2:
        with pytest.raises(ForbiddenTargetError):
            guard.check_uri(uri)
