"""What a release stored, every later one serves. Never make these files anew: add a format."""

import json
from pathlib import Path

import pytest

from nf.store.usability import FORMAT_VERSION
from tests.bdt.consumer import DEGRADATIONS

pytestmark = pytest.mark.any_topology


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
async def test_a_store_of_this_format_is_served_whole(serve, operator, version):
    backup = Path(__file__).with_name(f"format-{version}.backup")
    expected = json.loads(backup.with_suffix(".json").read_text())
    await operator.text("restore", backup)
    # Without background work nothing expires, and no subscriber is called.
    node = await serve(
        jobs=False, notifier={"enabled": False}, server={"api_root": "http://nf.invalid"}
    )

    for path, answer in expected["answers"].items():
        assert (await node.http.get(path)).json() == answer, path
    assert (await node.ops.get(DEGRADATIONS)).json() == expected["degradations"]
    for producer in node.app.producers:
        claims, _ = await producer.outbox.claim(10, lease=60)
        bodies = {c.subscription: (await producer.prepare(c.subscription)).body for c in claims}
        waiting = {name: json.loads(body) for name, body in bodies.items()}
        assert waiting == expected["waiting"].get(producer.outbox.name, {})
    for path in expected["deletable"]:
        assert (await node.http.delete(path)).status_code == 204, path
