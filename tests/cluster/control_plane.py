"""A real etcd, API server, scheduler and controller manager, with stand-ins for the nodes."""

import contextlib
import json

import httpx

from loadtest.rx.real import DRA_ADDRESS, running
from loadtest.stores import wait_until
from tests.cluster import api, nodes
from tests.support import keys

PROGRAMS = ("etcd", "kube-apiserver", "kube-scheduler", "kube-controller-manager")

_ETCD = "http://127.0.0.1:2379"


@contextlib.contextmanager
def control_plane(directory):
    _write_credentials(directory)
    etcd = ["etcd", "--data-dir=etcd", "--unsafe-no-fsync"]
    etcd += [f"--listen-client-urls={_ETCD}", f"--advertise-client-urls={_ETCD}"]
    server = [
        "kube-apiserver",
        f"--etcd-servers={_ETCD}",
        "--bind-address=127.0.0.1",
        # It refuses to advertise loopback. The namespace has this one further address.
        f"--advertise-address={DRA_ADDRESS}",
        "--cert-dir=certificates",
        "--token-auth-file=tokens.csv",
        "--service-account-issuer=https://kubernetes.default.svc",
        "--service-account-key-file=accounts.pub",
        "--service-account-signing-key-file=accounts.pem",
        "--service-cluster-ip-range=10.96.0.0/16",
        "--kubelet-preferred-address-types=InternalIP",
    ]
    client = ["--kubeconfig=kubeconfig", "--leader-elect=false", "--secure-port=0"]
    client += ["--kube-api-qps=500", "--kube-api-burst=500"]
    manager = [
        *("kube-controller-manager", *client),
        # It would evict the pods of nodes that send no heartbeat.
        "--controllers=*,-node-lifecycle-controller",
        "--horizontal-pod-autoscaler-sync-period=1s",
        "--flex-volume-plugin-dir=plugins",
    ]
    with contextlib.ExitStack() as stack:
        logs = [stack.enter_context(running(each, directory)) for each in (etcd, server)]
        try:
            wait_until(_is_ready, "the API server", 120)
        except TimeoutError:
            raise RuntimeError("".join(log.read_text()[-3000:] for log in logs)) from None
        for command in (["kube-scheduler", *client], manager):
            stack.enter_context(running(command, directory))
        nodes.start(directory)
        yield


def _write_credentials(directory):
    (directory / "accounts.pem").write_text(keys.private_pem(key := keys.ec_key()))
    (directory / "accounts.pub").write_text(keys.public_pem(key))
    (directory / "tokens.csv").write_text(f"{api.TOKEN},admin,admin,system:masters\n")
    cluster = {"server": api.URL, "certificate-authority": "certificates/apiserver.crt"}
    kubeconfig = {
        "clusters": [{"name": "own", "cluster": cluster}],
        "users": [{"name": "admin", "user": {"token": api.TOKEN}}],
        "contexts": [{"name": "own", "context": {"cluster": "own", "user": "admin"}}],
        "current-context": "own",
    }
    (directory / "kubeconfig").touch(0o600)
    (directory / "kubeconfig").write_text(json.dumps(kubeconfig))


def _is_ready():
    with contextlib.suppress(OSError, httpx.TransportError), api.Api() as server:
        return server.get("/readyz").is_success
