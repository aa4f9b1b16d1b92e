"""The API server that `control_plane.py` has started."""

import contextlib
import json
import os
import ssl
import threading
from pathlib import Path

import httpx

DIRECTORY = "NF_CLUSTER_TEST_DIRECTORY"
"""The variable that names the control plane's files. It is set only inside the namespace."""

URL, TOKEN = "https://127.0.0.1:6443", "tests"


def file(name):
    return Path(os.environ[DIRECTORY], name)


class Api(httpx.Client):
    def __init__(self):
        trust = ssl.create_default_context(cafile=file("certificates/apiserver.crt"))
        headers = {"authorization": f"Bearer {TOKEN}"}
        super().__init__(base_url=URL, verify=trust, headers=headers, timeout=60, trust_env=False)

    def create(self, path, item):
        answer = self.post(path, json=item)
        assert answer.is_success, answer.text
        return answer.json()

    def merge(self, path, change):
        headers = {"content-type": "application/merge-patch+json"}
        return self.patch(path, content=json.dumps(change), headers=headers)

    def items(self, path):
        return self.get(path).raise_for_status().json()["items"]

    def follow(self, path, on_change):
        """Calls `on_change(all, changed)` from a thread, now and after each change, in their order.

        `all` has the objects by their uid. It goes on until the connection ends.
        """
        listed = self.get(path).raise_for_status().json()
        known = {item["metadata"]["uid"]: item for item in listed["items"]}
        on_change(known, list(known.values()))
        query = {"watch": "1", "resourceVersion": listed["metadata"]["resourceVersion"]}

        def watch():
            with (
                contextlib.suppress(httpx.TransportError),
                self.stream("GET", path, params=query, timeout=None) as answer,
            ):
                for event in map(json.loads, answer.iter_lines()):
                    uid = event["object"]["metadata"]["uid"]
                    known[uid] = event["object"]
                    if event["type"] == "DELETED":
                        del known[uid]
                    on_change(known, [known[uid]] if uid in known else [])

        threading.Thread(target=watch, daemon=True).start()
