"""What someone who has only the wheel starts from."""

import resource
import subprocess

import pytest

from loadtest.processes import NF
from tests.deploy.files import ALERTS, DASHBOARD
from tests.support.commands import invoke
from tests.support.settings import load


def test_the_examples_are_written_once_and_never_over_a_change(tmp_path):
    folder = tmp_path / "new/examples"
    assert [invoke("examples", folder).exit_code for _ in range(2)] == [0, 0]
    for shipped in (ALERTS, DASHBOARD):
        assert (folder / shipped.name).read_bytes() == shipped.read_bytes()
    (folder / "alerts.yaml").write_text("mine")
    (folder / "pfds.csv").unlink()
    again = invoke("examples", folder)
    assert (again.exit_code, (folder / "alerts.yaml").read_text()) == (0, "mine")
    assert [
        line for line in again.stdout.splitlines() if "left as it is" in line and "alerts" in line
    ]
    assert (folder / "pfds.csv").exists()
    assert "cannot write" in invoke("examples", folder / "alerts.yaml").stderr


@pytest.mark.parametrize(
    ("core", "replace", "dialect"),
    [
        ("none", "same-ue", "standard"),
        ("Open5GS", "always", "standard"),
        ("free5gc", "always", "free5gc"),
    ],
)
def test_each_starting_file_is_valid_without_a_warning(tmp_path, core, replace, dialect):
    file = tmp_path / "nf.toml"
    assert invoke("config", "init", "--core", core, file).exit_code == 0
    assert invoke("config", "init", "--core", core).stdout == file.read_text()
    checked = invoke("config", "check", "--config", file, env={"HOME": tmp_path})
    assert (checked.exit_code, checked.stderr) == (0, "")
    settings = load(str(file), {}, {})
    assert (settings.bsf.replace, settings.nrf.dialect) == (replace, dialect)
    assert settings.bsf.match_ipv6_subnet == (core == "Open5GS")
    file.write_text("# mine")
    assert (invoke("config", "init", file).exit_code, file.read_text()) == (2, "# mine")


def test_a_core_s_name_is_not_taken_for_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    refused = invoke("config", "init", "Open5GS")
    assert (refused.exit_code, list(tmp_path.iterdir())) == (2, [])
    assert "--core open5gs" in refused.stderr


def test_a_check_says_when_it_has_read_no_file(tmp_path):
    checked = invoke("config", "check", env={"HOME": tmp_path})
    assert (checked.exit_code, checked.stdout) == (0, "The settings are valid.\n")
    assert "no settings file was read" in checked.stderr


def test_a_change_to_a_service_that_is_off_is_warned_of(tmp_path, redis):
    invoke("examples", tmp_path)
    for service, *command in (
        ("pfd", "apply", tmp_path / "pfds.yaml"),
        ("bdt", "degrade", "--factor", "0.5", "--stop", "2h"),
    ):
        off = {f"NF_{service.upper()}__ENABLED": "false"}
        done = invoke(service, *command, "--redis-url", redis.url, env=off)
        assert (done.exit_code, f"{service}.enabled is false" in done.stderr) == (0, True)


def test_nothing_is_written_through_a_broken_link_or_in_place_of_a_directory(tmp_path):
    (link := tmp_path / "nf.toml").symlink_to(tmp_path / "elsewhere")
    places = [link, *(f"{tmp_path}/new/{end}" for end in ("", ".", ".."))]
    assert {invoke("config", "init", place).exit_code for place in places} == {2}
    assert list(tmp_path.iterdir()) == [link]


@pytest.mark.parametrize("command", ["config init", "pfd apply", "examples", "backup", "restore"])
def test_an_unset_shell_variable_is_taken_for_no_name(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    refused = invoke(*command.split(), "")
    assert (refused.exit_code, "the name is empty" in refused.stderr) == (2, True)


def test_a_file_that_could_not_be_written_whole_is_not_left(tmp_path):
    def confine():
        resource.setrlimit(resource.RLIMIT_FSIZE, (8192, 8192))

    command = [NF[0], "-B", *NF[1:], "examples", tmp_path]
    failed = subprocess.run(command, preexec_fn=confine, capture_output=True, text=True)
    assert (failed.returncode, "cannot write" in failed.stderr) == (2, True)
    assert not (tmp_path / "dashboard.json").exists()
