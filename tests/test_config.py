import os

import pytest

from nf.base.errors import UserError
from nf.config import SECTIONS, about_key, resolve
from nf.store.settings import RedisSettings
from tests.support.settings import load

FILE = '[server]\nport = 1\nworkers = 2\nhost = "::1"\n\n[bsf]\ndialect = "strict"\n'


@pytest.fixture
def file(tmp_path):
    def write(content):
        path = tmp_path / "nf.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(path)

    return write


def test_the_defaults_listen_on_loopback():
    settings = load(None, {}, {})
    assert (settings.server.host, settings.server.port, settings.ops.port) == (
        "127.0.0.1",
        7777,
        9777,
    )


def test_flags_beat_the_environment_which_beats_the_file(file):
    environment = {"NF_CONFIG": file(FILE), "NF_SERVER__PORT": "3", "NF_SERVER__WORKERS": "4"}
    server = load(None, environment, {"server.port": 5, "server.host": None}).server
    assert (server.port, server.workers, server.host) == (5, 4, "::1")


@pytest.mark.parametrize(("given", "site"), [(" Zürich 2\r\n", "Zürich 2"), ("1", "1"), (" ", "")])
def test_a_site_is_trimmed(given, site):
    assert load(None, {"NF_SERVER__SITE": given}, {}).server.site == site


@pytest.mark.parametrize("given", ["east\nwest", "e\u200bast", "\x1b[31m", "\udcff", "x" * 65])
def test_a_site_is_one_short_line(given):
    with pytest.raises(UserError, match="site"):
        load(None, {"NF_SERVER__SITE": given}, {})


def test_the_environment_gives_every_type():
    settings = load(
        None,
        {
            "NF_PFD__ENABLED": "False",
            "NF_REDIS__TIMEOUT": "0.5",
            "NF_REDIS__PASSWORD": "007",
            "NF_LOG__LEVEL": "DEBUG",
            "NF_NOTIFIER__ALLOW": "10.0.0.0/8, *.example.org",
            "NF_BDT__RATING_ORDER": "200, 100",
        },
        {},
    )
    assert (settings.pfd.enabled, settings.redis.timeout) == (False, 0.5)
    assert (settings.redis.password, settings.log.level) == ("007", "debug")
    assert settings.notifier.allow == ("10.0.0.0/8", "*.example.org")
    assert settings.bdt.rating_order == (200, 100)


def test_what_kubernetes_injects_does_no_harm():
    injected = {
        "NF_PORT": "tcp://10.96.0.7:7777",
        "NF_PORT_7777_TCP_ADDR": "10.96.0.7",
        "NF_SERVICE_HOST": "10.96.0.7",
        "NF_SERVICE_PORT_SBI": "7777",
        "NF_OPS_PORT": "tcp://10.96.0.8:9777",
        "NF_REDIS_SERVICE_PORT": "6379",
    }
    assert load(None, injected, {}) == load(None, {}, {})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_a_file_reads_the_same_however_it_was_saved(file, encoding):
    clean = load(file(FILE), {}, {})
    saved = FILE.replace("\n", "\r\n").replace("[bsf]\r\ndialect", "[BSF]\r\nDialect")
    assert load(file(saved.encode(encoding)), {}, {}) == clean
    assert clean.bsf.dialect == "strict"


@pytest.mark.parametrize(
    ("environment", "message"),
    [
        (
            {"NF_SERVER__PROT": "1"},
            r"server.prot \(from NF_SERVER__PROT\); did you mean server.port",
        ),
        ({"NF_SERVER__PORT": "http"}, r"server.port \(from NF_SERVER__PORT\): expected int"),
        ({"NF_SERVER__PORT": "70000"}, "server.port .*<= 65535"),
        ({"NF_SERVER__IDLE_TIMEOUT": "Infinity"}, "server.idle_timeout .*finite"),
        ({"NF_BSF__DIALECT": "r99"}, "bsf.dialect .*one of interop, strict, early-r15"),
        ({"NF_SERVER__API_ROOT": "bsf:7777"}, r"\[server\]: api_root must look like"),
        ({"NF_SERVER__API_ROOT": "http://nf:99999"}, "api_root must look like"),
        ({"NF_CONFIG": "~nobody-of-this-name/nf.toml"}, "cannot read"),
        ({"NF_REDIS__URL": "http://:secret@h"}, r"\[redis\]: url must begin with redis://"),
        ({"NF_BSF__MAX_AGE": "1 year"}, r"max_age \(from NF_BSF__MAX_AGE\): must be a duration"),
        ({"NF_BSF__MAX_AGE": "1M"}, "could mean months"),
        ({"NF_PFD__CACHING_TIME": "1500ms"}, "must be a whole number of seconds"),
        ({"NF_REDIS__TIMEOUT": "2m"}, "redis.timeout .*<= 60.0 seconds"),
        ({"NF_REDIS_URL": "redis://h"}, "write NF_REDIS__URL"),
        ({"NF_CONFIG": "/no/such/file"}, "cannot read /no/such/file"),
    ],
)
def test_a_bad_variable_is_named(environment, message):
    with pytest.raises(UserError, match=message) as raised:
        load(None, environment, {})
    assert "secret" not in str(raised.value)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("[sever]\n", r"unknown section \[sever\].*did you mean server"),
        ("workers = 2\n", r"workers .*inside a section, such as \[server\]"),
        ("[server]\nport = \n", "not valid TOML.*line 2"),
        ("[server]\nport = 1.5\n", "server.port .*nf.toml.*expected int"),
        ("[server]\nport = 1\n[Server]\nPORT = 2\n", "server.port .* is given twice"),
        ("# \u201c\n[log]\nlevel = \u201cinfo\u201d\n", "line 3: write . for the typographic"),
        (b"[server]\n# caf\xe9\n", "line 2: not utf-8"),
    ],
)
def test_a_bad_file_is_named(file, content, message):
    with pytest.raises(UserError, match=message):
        load(file(content), {}, {})


DURATIONS = [
    (section, name)
    for section, keys in SECTIONS.items()
    for name, key in keys.items()
    if (about_key(key).extra or {}).get("duration")
]


@pytest.mark.parametrize(("section", "name"), DURATIONS)
def test_every_duration_takes_units(file, section, name):
    plain = load(file(f"[{section}]\n{name} = 15"), {}, {})
    assert load(file(f'[{section}]\n{name} = "0.25m"'), {}, {}) == plain
    for text in ("15", "15s", "0m 15S", "15000ms"):
        assert load(None, {f"NF_{section}__{name}".upper(): text}, {}) == plain


PRODUCTION = """[redis]
url = "rediss://production:6379"
password_file = "/etc/password"
sentinel_password = "s"
ca_file = "/etc/ca"
wait_replicas = 1
timeout = 3
"""


def test_a_directory_in_a_flag_outranks_a_url_and_all_that_goes_with_it(file):
    environment = {"NF_REDIS__URL": "redis://other", "NF_REDIS__USERNAME": "u"}
    for flags in ({}, {"redis.url": ""}):
        settings, choice = resolve(file(PRODUCTION), environment, {"redis.data_dir": "c", **flags})
        assert settings.redis == RedisSettings(data_dir="c", timeout=3)
        assert choice.origin == "embedded, from --data-dir"
        assert ["from NF_REDIS__URL is not used" in w for w in choice.warnings] == [True] * (
            not flags
        )


def test_an_empty_name_counts_as_no_file_but_not_silently(file):
    settings, choice = resolve("", {"NF_CONFIG": file(FILE)}, {})
    assert (settings.server.port, choice.warnings) == (1, ["--config is empty, and so is not used"])
    assert resolve(None, {"NF_CONFIG": ""}, {})[1].warnings == []


def test_another_url_keeps_the_password_and_the_wait_for_replicas(file):
    redis = load(file(PRODUCTION), {}, {"redis.url": "rediss://another-name"}).redis
    assert (redis.password_file, redis.wait_replicas) == ("/etc/password", 1)


def test_a_directory_in_the_environment_yields_to_a_url_but_not_silently(file):
    settings, choice = resolve(file(PRODUCTION), {"NF_REDIS__DATA_DIR": "copy"}, {})
    assert (settings.redis.url, choice.contested) == ("rediss://production:6379", True)
    assert choice.warnings[0].startswith("NF_REDIS__DATA_DIR is not used")
    settings, choice = resolve(file(PRODUCTION), {"NF_REDIS__DATA_DIR": "/var/lib/nf"}, {})
    assert (bool(settings.redis.url), choice.contested, choice.warnings) == (True, False, [])
    assert load(file(PRODUCTION), {"NF_REDIS__URL": ""}, {}).redis == RedisSettings(timeout=3)


def test_pasted_spaces_are_spaces_but_not_inside_a_string(file):
    text = """[redis]\n\xa0password\xa0=\u3000"a\\"\xa0'#" # it's\nusername =\xa0'\xa0b'\u200b\n"""
    redis = load(file(text), {}, {}).redis
    assert (redis.password, redis.username) == ("a\"\xa0'#", "\xa0b")


def test_the_keys_of_an_area_may_be_in_either_case(file):
    text = '[[bdt.areas]]\nname = "default"\nperiods = [{ start = "08:00" }]\n'
    upper = text.replace("name", "Name").replace("start", "START")
    assert load(file(upper), {}, {}) == load(file(text), {}, {})


def plan(areas, places):
    """With the longest spelling of each kind of place, one to a line."""
    kinds = {
        "tais": "{:06x}",
        "ncgis": "{:09x}",
        "ecgis": "{:07x}",
        "ran_nodes": "LMacroNGeNB-{:06x}",
    }
    for area in range(areas):
        yield f'[[bdt.areas]]\r\nname = "area{area}"\r\n'
        for kind, form in kinds.items():
            yield f"{kind} = [\r\n"
            for n in range(area * places, (area + 1) * places):
                yield f'    "001-001-{form.format(n)}@0123456789a",\r\n'
            yield "]\r\n"


@pytest.mark.parametrize("areas", [4, pytest.param(256, marks=pytest.mark.slow)])
def test_a_plan_within_its_limits_loads(file, areas):
    content = "".join(plan(areas, 1024)).encode("utf-16")
    assert len(content) > 1 << 20
    assert len(load(file(content), {}, {}).bdt.areas) == areas


def test_a_file_past_the_limit_is_refused(file):
    path = file("")
    os.truncate(path, (128 << 20) + 1)
    with pytest.raises(UserError, match="larger than the limit"):
        load(path, {}, {})


@pytest.mark.parametrize("value", ["24h", "1h30m  # long", "1.5 s"])
def test_a_duration_without_quotes_is_explained(file, value):
    written = value.partition("  #")[0]
    with pytest.raises(UserError, match=f'line 2: write "{written}" with the quotes'):
        load(file(f"[bsf]\nmax_age = {value}\n"), {}, {})
