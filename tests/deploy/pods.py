"""A rendered pod as plain processes."""

import base64
import re
import subprocess

from tests.support.node import client, eventually


class Pod:
    """A pod's container, with its volumes laid out under `root` and its paths moved there."""

    def __init__(self, release, component, root, secrets=None, name=""):
        spec = release.pods[component]["spec"]
        (self.container,) = spec["containers"]
        volumes = {volume["name"]: volume for volume in spec["volumes"]}
        mounts = {mount["mountPath"]: mount["name"] for mount in self.container["volumeMounts"]}
        pattern, root = f"(?:{'|'.join(mounts)})(?![\\w-])", root / (name or component)

        def moved(text):
            return re.sub(pattern, lambda path: f"{root}{path[0]}", text)

        self.root = root
        for path, volume in mounts.items():
            (directory := root / path[1:]).mkdir(parents=True, exist_ok=True)
            for file, text in _files(release, volumes.get(volume, {}), secrets or {}).items():
                (directory / file).write_text(moved(text) if volume == "config" else text)
        self.command = [moved(word) for word in self.container["command"]]
        self.args = [moved(word) for word in self.container.get("args", ())]
        self.env = {}
        for item in self.container.get("env", ()):
            if "valueFrom" in item:
                value = {"metadata.name": name}[item["valueFrom"]["fieldRef"]["fieldPath"]]
            else:
                value = re.sub(r"\$\((\w+)\)", lambda known: self.env[known[1]], item["value"])
            self.env[item["name"]] = moved(value)

    def start(self, spawn, **peers):
        program, *arguments = *self.command, *self.args
        assert program == "nf"
        return spawn(*arguments, env={**self.env, "NF_SERVER__HOST": "127.0.0.1", **peers})

    def stop(self, process):
        """As a kubelet does: the preStop hook, and then SIGTERM. Returns the exit status."""
        if hook := self.container.get("lifecycle", {}).get("preStop"):
            subprocess.run(hook["exec"]["command"], check=True)
        return process.stop()

    async def probe(self, process, kind):
        async with client(process.ops_url, http2=False, checked=False) as ops:
            return (await ops.get(self.container[f"{kind}Probe"]["httpGet"]["path"])).status_code

    async def becomes_ready(self, process):
        async def ready():
            return await self.probe(process, "readiness") == 200

        await eventually(ready)


def _files(release, volume, secrets):
    if "configMap" in volume:
        maps = {item["metadata"]["name"]: item["data"] for item in release.all("ConfigMap")}
        return maps[volume["configMap"]["name"]]
    if "secret" not in volume:
        return {}
    own = {
        item["metadata"]["name"]: {k: base64.b64decode(v).decode() for k, v in item["data"].items()}
        for item in release.all("Secret")
    }
    return {**own, **secrets}[volume["secret"]["secretName"]]
