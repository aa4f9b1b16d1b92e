"""The overlay for docker_open5gs, over files that have the shape of that project's."""

import shutil
import subprocess

import pytest
import yaml

from loadtest.processes import clean_environment
from nf.config import warnings_about
from tests.deploy.files import DEPLOY, composed
from tests.support.settings import load

OVERLAY = DEPLOY / "docker-open5gs"
REALM = "epc.mnc001.mcc001.3gppnetwork.org"
VARIABLES = {
    "MCC": "001",
    "MNC": "01",
    "TEST_NETWORK": "192.0.2.0/24",
    "BSF_IP": "192.0.2.29",
    "SCP_IP": "192.0.2.35",
    "PCF_IP": "192.0.2.27",
    "PCRF_IP": "192.0.2.4",
    "PCRF_BIND_PORT": "3873",
}


@pytest.mark.slow
@pytest.mark.parametrize("with_4g", [True, False])
def test_the_overlay_gives_nf_settings_that_load(tmp_path, with_4g):
    shutil.copytree(OVERLAY, tmp_path / "nf")
    names = ["bsf", "pcscf", *["pcrf"] * with_4g]
    theirs = {
        n: {"image": n, "environment": {"COMPONENT_NAME": n, "DEPLOY_MODE": "5G"}} for n in names
    }
    (tmp_path / "theirs.yaml").write_text(yaml.safe_dump({"services": theirs}))
    files = ["theirs.yaml", "nf/compose.yaml", *["nf/with-4g.yaml"] * with_4g]
    services = composed(*(tmp_path / file for file in files), variables=VARIABLES)

    environment = services["bsf"]["environment"]
    mounted = {each["target"]: each["source"] for each in services["bsf"]["volumes"]}
    settings = load(mounted[environment.pop("NF_CONFIG")], environment, {})
    diameter = settings.diameter
    pcrf = [f"pcrf.{REALM}".encode()] * with_4g
    assert diameter.fallback_entries() == [*pcrf, "http://192.0.2.27:7777"]
    assert (diameter.realm.decode(), diameter.n5, settings.bsf.match_ipv6_subnet) == (
        REALM,
        True,
        True,
    )
    assert not [each for each in warnings_about(settings) if "diameter" in each]
    assert {services[n]["environment"]["NF_IDENTITY"] for n in names[1:]} == {diameter.origin_host}
    assert services["pcscf"]["environment"]["DEPLOY_MODE"] != "5G"
    assert f"-t {services['bsf']['image']} " in (DEPLOY / "Dockerfile").read_text()


@pytest.mark.parametrize(
    ("component", "file", "before", "after"),
    [
        (
            "pcscf",
            "pcscf.xml",
            '<Peer FQDN="pcrf.EPC_DOMAIN" port="PCRF_BIND_PORT"/>\n',
            '<Peer FQDN="bsf.test" port="3868"/>\n',
        ),
        (
            "pcrf",
            "pcrf.conf",
            'ConnectPeer = "pcscf.IMS_DOMAIN" { };\n',
            'ConnectPeer = "bsf.test" { ConnectTo = "192.0.2.29"; Port = 3868;'
            " No_TLS; No_SCTP; };\n",
        ),
        ("pcscf", "pcscf.xml", '<Peer FQDN="another"/>\n', None),
    ],
)
def test_the_script_names_nf_in_a_copy_or_says_that_it_cannot(
    tmp_path, component, file, before, after
):
    script = (OVERLAY / "use-nf.sh").read_text().replace("/mnt/", f"{tmp_path}/")
    (tmp_path / "original").mkdir()
    (tmp_path / "original" / file).write_text(before)
    given = VARIABLES | {"COMPONENT_NAME": component, "NF_IDENTITY": "bsf.test"}
    command = ["bash", "-c", script, "use-nf.sh", "cat", tmp_path / component / file]
    done = subprocess.run(command, env=clean_environment(given), capture_output=True, text=True)
    assert (done.stdout, "does not name the Rx peer" in done.stderr) == (after or "", not after)
    assert (tmp_path / "original" / file).read_text() == before
