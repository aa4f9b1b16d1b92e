"""Diameter in `nf status` and in backups."""

import pytest

from loadtest.rx.messages import PCSCF, aar, termination
from tests.support.node import eventually, metric
from tests.support.rx import PCF1, PCF2, UE, bind, outcome


async def test_status_shows_the_peers_and_warns_of_a_pcf_that_is_down(core, operator):
    await core.pcf(PCF1)
    await (await core.pcf(PCF2)).stop()
    node = await core.replica()
    await core.pcscf(node)

    async def noticed():
        await node.ops.get("/metrics")
        return metric("nf_rx_pcfs_down") == 1

    await eventually(noticed)
    shown = (await operator.run("status")).stdout
    rows = [line.split() for line in shown.splitlines() if line.startswith(("pcf", "pcscf"))]
    assert [(row[0], row[2]) for row in rows] == [(PCF1, "dialled"), (PCSCF, "accepted")]
    assert f"Warning: no Diameter connection to {PCF2}: " in shown


@pytest.mark.slow
async def test_sessions_survive_a_backup_and_are_not_erased_unasked(
    core, operator, redis, tmp_path
):
    await core.pcf()
    node = await core.replica()
    location = await bind(node.http)
    pcscf = await core.pcscf(node)
    await pcscf.ask(aar("s", UE))
    await node.http.delete(location)
    saved = await operator.run("backup", file := tmp_path / "nf.backup")
    assert "1 Rx session" in saved.stdout + saved.stderr
    assert "1 Rx session" in (await operator.run("restore", file)).stderr
    redis.flush()
    assert (await pcscf.ask(termination("s"))).result == 5002
    await operator.text("restore", file)

    async def ended():
        return outcome(await pcscf.ask(termination("s"))) == (2001, PCF1)

    await eventually(ended)
