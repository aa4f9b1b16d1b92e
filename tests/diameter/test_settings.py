import pytest

from nf.base.errors import UserError
from nf.config import warnings_about
from tests.support.settings import load


def settings(tmp_path, text):
    (file := tmp_path / "nf.toml").write_text(f"[diameter]\n{text}")
    return load(str(file), {}, {})


def test_a_pcf_may_be_written_as_people_do(tmp_path):
    text = """origin_host = "BSF.5gc.test."
    [diameter.pcfs]
    "PCF1.5gc.test" = "192.0.2.1:3869"
    pcf2.5gc.test = "[2001:db8::1]"
    pcf3 = " pcf3.example.org "
    """
    diameter = settings(tmp_path, text).diameter
    assert diameter.realm == b"5gc.test"
    assert diameter.addresses(3868) == {
        b"pcf1.5gc.test": ("192.0.2.1", 3869),
        b"pcf2.5gc.test": ("2001:db8::1", 3868),
        b"pcf3": ("pcf3.example.org", 3868),
    }
    assert load(None, {"NF_DIAMETER__TLS": "off"}, {}).diameter.tls is False


def test_a_fallback_may_be_written_as_people_do(tmp_path):
    text = """pcfs = {"pcrf.epc.test" = "192.0.2.1"}
    fallback = [
        " PCRF.epc.test. ",
        "HTTP://192.0.2.2:7777/",
        "https://[2001:db8::1]/core/npcf-policyauthorization/v1/app-sessions",
    ]
    """
    entries = [b"pcrf.epc.test", "http://192.0.2.2:7777", "https://[2001:db8::1]/core"]
    assert (given := settings(tmp_path, text)).diameter.fallback_entries() == entries
    assert warnings_about(given) == ["diameter.fallback is set, but diameter.enabled is not"]
    listed = load(None, {"NF_DIAMETER__FALLBACK": "http://a, http://b:1"}, {})
    assert listed.diameter.fallback_urls == ["http://a", "http://b:1"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("enabled = true", "needs origin_host"),
        ('origin_host = "aaa://bsf"', "origin_host must be a domain name"),
        ('pcfs = {a = "2001:db8::1"}', "a must be like"),
        ('pcfs = {a = "a:70000"}', "a must be like"),
        ('pcfs = {a = "10.0.0.300"}', "a must be like"),
        ('pcfs = {a = "[1:2]:3868"}', "a must be like"),
        ('origin_host = "a..b"', "origin_host must be a domain name"),
        ("no_binding_result = 3006", "cannot be 3006"),
        ('pcfs = {a = "a", A = "b"}', "given twice"),
        ('origin_host = "a"\npcfs = {a = "a"}', "our own"),
        ('allow = ["10.0.0.0/33"]', "no host name, pattern or network"),
        ('mode = "relay"', "one of proxy, redirect"),
        ("no_binding_result = 2001", "no_binding_result"),
        ('fallback = ["pcrf"]', "neither an identity in diameter.pcfs nor a URL"),
        ('fallback = ["192.0.2.1:7777"]', "neither an identity in diameter.pcfs nor a URL"),
        ('fallback = [""]', "neither an identity"),
        ('fallback = ["aaa://pcrf"]', "must be a URL like"),
        ('fallback = ["http://me:secret@pcf"]', "must be a URL like"),
        ('fallback = ["http://pcf:70000"]', "must be a URL like"),
        ('fallback = ["http://pcf", "HTTP://PCF/"]', "given twice"),
        ('mode = "redirect"\npcfs = {a = "a"}\nfallback = ["a", "http://b"]', "never be asked"),
    ],
)
def test_a_slip_is_named(tmp_path, text, message):
    with pytest.raises(UserError, match=message):
        settings(tmp_path, text)


def test_names_alone_do_not_guard_a_network(tmp_path):
    exposed = 'enabled = true\norigin_host = "a"\nhost = "0.0.0.0"\nallow = '
    assert "claim a name" in warnings_about(settings(tmp_path, exposed + '["b"]'))[0]
    assert not warnings_about(settings(tmp_path, exposed + '["b", "10.0.0.0/8"]'))
