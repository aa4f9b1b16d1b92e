"""A peer is found by its name as people paste it."""

import pytest

from nf.base.errors import NotFoundError, UserError
from nf.rx.procedures.operator.names import names_of
from nf.rx.procedures.operator.peers import RxPeer

DIAMETER = "pcf1.5gc.test"
ONE, TWO, SIX = "http://192.0.2.1:7777", "http://192.0.2.1:8000", "http://[2001:db8::1]:7777"
NAMED = "https://PCF2.5gc.test"
PEERS = [
    RxPeer("pcscf.ims.test", "pcscf", "diameter"),
    RxPeer(DIAMETER, "pcf", "diameter", addresses=["192.0.2.9:3868"]),
    *(RxPeer(name, "pcf", "n5") for name in (ONE, TWO, SIX, NAMED)),
]


@pytest.mark.parametrize(
    ("text", "name"),
    [
        (" PCF1.5gc.test.\n", DIAMETER),
        ("pcf1.5gc.test:3868", DIAMETER),
        ("aaa://pcf1.5gc.test:3868;transport=tcp", DIAMETER),
        ("192.0.2.9", DIAMETER),
        ("HTTP://192.0.2.1:7777/", ONE),
        (f"{ONE}/npcf-policyauthorization/v1/app-sessions/1", ONE),
        ("192.0.2.1:8000/", TWO),
        ("2001:DB8:0::1", SIX),
        ("[2001:db8::1]:7777", SIX),
        ("pcf2.5gc.test.", NAMED),
        ("https://pcf2.5gc.test:443", NAMED),
    ],
)
def test_a_spelling_finds_its_pcf(text, name):
    assert names_of(text, "pcf", PEERS) == {name}


@pytest.mark.parametrize(
    "text",
    [
        *("pcf1", "pcscf.ims.test", "192.0.2.1:1", "192.0.2.9/24", "https://192.0.2.1:7777"),
        *("http://192.0.2.1", "http://pcf1.5gc.test", "*", "[", "http://", "a:b", ".", "/"),
    ],
)
def test_an_unknown_name_is_refused_with_the_known_ones(text):
    with pytest.raises(NotFoundError, match=f"the known ones are {DIAMETER}, {ONE}"):
        names_of(text, "pcf", PEERS)


def test_a_host_with_two_pcfs_is_not_guessed():
    with pytest.raises(UserError, match=f"several PCFs, so give one of {ONE}, {TWO}"):
        names_of("192.0.2.1", "pcf", PEERS)


@pytest.mark.parametrize("text", ["pcscf.ims.test;1;2", "alice@pcscf.ims.test"])
def test_a_session_id_or_a_user_does_not_name_a_whole_pcscf(text):
    with pytest.raises(NotFoundError):
        names_of(text, "pcscf", PEERS)
    assert names_of("pcscf.ims.test", "pcscf", [*PEERS, RxPeer(text, "pcscf", "diameter")]) == {
        "pcscf.ims.test"
    }
