"""The quick readings of a body and of a query give what the full ones give."""

import contextlib
import json

import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from msgspec import DecodeError, to_builtins

from nf.bsf.rules import documents, matching
from nf.bsf.rules.sessions import SessionKind
from nf.sbi.body import parse_json
from nf.sbi.problem import Problem
from tests.support.bindings import PCF_A, binding

KIND = SessionKind()
DIALECTS = st.sampled_from(["interop", "strict", "early-r15"])
MEMBERS = st.sampled_from(
    [
        '"suppFeat":"2"',
        '"suppFeat":"F"',
        '"suppFeat":"fff"',
        '"suppFeat":""',
        '"ipDomain":""',
        '"ipDomain":"\\u0065ast"',
        '"ipDomain":"é\\n"',
        '"ipv4Addr":"10.0.0.9"',
        '"ipv4Addr":"10.0.0"',
        '"ipv6Prefix":"2001:DB8::/64"',
        '"addMacAddrs":[]',
        '"recoveryTime":"soon"',
        '"pcfIpEndPoints":[{"port":1,"x":1e999}]',
        '"pcfIpEndPoints":[{"port":1}]',
        '"vendor":"\\ud800"',
        '"vendor":{"a":[1, 2]}',
        '"vendor":' + "[" * 40 + "]" * 40,
        ' "gpsi" : "msisdn-1"',
    ]
)


def outcome(read):
    try:
        return read()
    except Problem as problem:
        return problem.response()


@given(st.lists(MEMBERS, max_size=3), DIALECTS)
@example([], "interop")
def test_a_body_is_stored_as_it_came_only_if_that_changes_nothing(members, dialect):
    plain = json.dumps(binding(), separators=(",", ":"))
    body = (",".join([plain[:-1], *members]) + "}").encode()
    quick = outcome(lambda: to_builtins(documents.received(KIND, body, dialect)))
    assert quick == outcome(lambda: to_builtins(documents.accept(KIND, parse_json(body), dialect)))
    assert members or documents.received(KIND, body, dialect)[1] is body


PLACES = {
    "supi": lambda text: text,
    "gpsi": lambda text: text,
    "ipv4Addr": lambda text: text,
    "pcfId": lambda text: text,
    "suppFeat": lambda text: text,
    "snssai": lambda text: {"sst": 1, "sd": text},
    "pcfIpEndPoints": lambda text: [{"port": 1}, {"ipv4Address": text}],
}
TEXTS = [
    *("", "2", "00aB1f", "00aB1g", "10.0.0.1", "10.0.0.01", PCF_A, PCF_A + "\n", "imsi-1", "a\tb"),
    *("a\nb", "a\r", "\u2028", "\u2029", "é", "f" * 256, "f" * 257, "f" * 512, "f" * 513, None, 1),
]


@pytest.mark.parametrize("member", PLACES)
def test_a_registration_is_refused_exactly_when_its_model_refuses_it(member):
    def read(decode, body):
        with contextlib.suppress(DecodeError):
            return to_builtins(decode(body))

    bodies = [json.dumps(binding() | {member: PLACES[member](text)}).encode() for text in TEXTS]
    full = [read(KIND.decode, body) for body in bodies]
    assert any(full)
    assert not all(full)
    # The second time, what has been matched before is remembered.
    assert [read(KIND.decode_request, body) for body in bodies * 2] == full * 2


@given(
    st.sampled_from([b"ipv4Addr=", b"ipv6Prefix="]),
    st.sampled_from(
        [b"10.0.0.1", b"10%2E0.0.1", b"2001:db8::1", b"2001%3Adb8%3A%3A%2F64", b"::/0"]
    ),
    st.sampled_from([b"", b"/128", b"&", b"&dnn=a", b"+", b"%", b"\xff", b"\0", b"%26dnn=a", b"="]),
    DIALECTS,
)
def test_a_lone_address_is_read_like_any_query(name, address, rest, dialect):
    def asked(query):
        return query.kind, query.terms, query.filters or matching.Filters(), query.features

    text = name + address + rest
    quick = outcome(lambda: asked(matching.parse_query(text, dialect)))
    # An empty first parameter means nothing, but leads past the shortcut.
    assert quick == outcome(lambda: asked(matching.parse_query(b"&" + text, dialect)))
