"""The wheel, away from the checkout."""

import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from tests.deploy.files import ALERTS
from tests.support.bindings import found, register
from tests.support.node import client

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
async def test_the_wheel_holds_all_of_the_package_and_serves(tmp_path, spawn, monkeypatch):
    build = ["wheel", "--quiet", "--no-deps", "--wheel-dir", tmp_path, ROOT]
    subprocess.run([sys.executable, "-m", "pip", *build], check=True)  # noqa: ASYNC221
    with zipfile.ZipFile(next(tmp_path.glob("nf_cluster-*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if ".dist-info" not in name}
        wheel.extractall(tmp_path / "site")
    sources = (path for path in ROOT.glob("nf/**/*.*") if path.suffix != ".pyc")
    assert packed == {str(path.relative_to(ROOT)) for path in sources}

    monkeypatch.chdir(tmp_path)
    server = spawn("serve", "--data-dir", "data", env={"PYTHONPATH": str(tmp_path / "site")})
    async with client(server.url) as http:
        await register(http)
        assert await found(http, ipv4Addr="10.45.0.2") == "pcf.example.org"
    async with client(server.ops_url, http2=False, checked=False) as console:
        assert "pcf.example.org" in (await console.get("/ues")).text
    assert (tmp_path / "site/nf/cli/files/alerts.yaml").read_bytes() == ALERTS.read_bytes()
    assert (tmp_path / "site/nf/runtime/__pycache__").is_dir() or sys.dont_write_bytecode
