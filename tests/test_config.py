import pytest

from nf.base.errors import UserError
from nf.config import load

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


def test_the_environment_gives_every_type():
    settings = load(
        None,
        {
            "NF_PFD__ENABLED": "False",
            "NF_REDIS__TIMEOUT": "0.5",
            "NF_REDIS__PASSWORD": "007",
            "NF_LOG__LEVEL": "DEBUG",
            "NF_NOTIFIER__ALLOW": "10.0.0.0/8, *.example.org",
        },
        {},
    )
    assert (settings.pfd.enabled, settings.redis.timeout) == (False, 0.5)
    assert (settings.redis.password, settings.log.level) == ("007", "debug")
    assert settings.notifier.allow == ("10.0.0.0/8", "*.example.org")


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
        (b"[server]\n# caf\xe9\n", "line 2: not utf-8"),
    ],
)
def test_a_bad_file_is_named(file, content, message):
    with pytest.raises(UserError, match=message):
        load(file(content), {}, {})
