"""A Kubernetes API server, its store and its controllers on loopback. There is no node, so no pod runs."""

import json
import secrets
import shutil
import subprocess
import time
from contextlib import ExitStack, contextmanager

import pytest

from tests.support.processes import free_ports

PROGRAMS = ["etcd", "kube-apiserver", "kube-controller-manager", "kubectl", "openssl"]
CONTROLLERS = "cronjob,job,deployment,replicaset,serviceaccount,garbagecollector"


def until(condition, what, seconds=180):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        if time.monotonic() > deadline:
            pytest.fail(f"Waited in vain for {what}")
        time.sleep(0.25)
    return found


class Kubectl:
    """Its environment is empty, so it knows no cluster but the one in `folder`."""

    def __init__(self, folder, namespace="default"):
        self.folder, self.namespace = folder, namespace

    def attempt(self, *arguments, stdin=None):
        options = [f"--kubeconfig={self.folder / 'kubeconfig'}", f"--namespace={self.namespace}"]
        return subprocess.run(
            [shutil.which("kubectl"), *options, *arguments],
            input=stdin and json.dumps(stdin),
            env={"HOME": str(self.folder)},
            capture_output=True,
            text=True,
            timeout=120,
        )

    def __call__(self, *arguments, stdin=None):
        done = self.attempt(*arguments, stdin=stdin)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def get(self, *arguments):
        found = json.loads(self("get", *arguments, "--output=json"))
        return found.get("items", found)

    def patch(self, kind, name, **parts):
        """Merges a `spec` or a `status` into a resource."""
        status = ["--subresource=status"] * ("status" in parts)
        self("patch", kind, name, "--type=merge", f"--patch={json.dumps(parts)}", *status)


@contextmanager
def control_plane(folder):
    if missing := [name for name in PROGRAMS if not shutil.which(name)]:
        pytest.fail(f"These programs are not on PATH: {', '.join(missing)}. Use `make test-kubernetes`.")
    store_port, peer_port, port = free_ports(3)
    store, peer = f"http://127.0.0.1:{store_port}", f"http://127.0.0.1:{peer_port}"
    _write_credentials(folder, f"https://127.0.0.1:{port}")
    kubectl, running = Kubectl(folder), {}

    def start(program, *arguments):
        log = stack.enter_context((folder / f"{program}.log").open("w"))
        command = [shutil.which(program), *arguments]
        running[program] = stack.enter_context(
            subprocess.Popen(command, env={}, cwd=folder, stdout=log, stderr=log)
        )
        stack.callback(running[program].kill)

    def answers(*request):
        for program, process in running.items():
            assert process.poll() is None, (folder / f"{program}.log").read_text()[-2000:]
        return kubectl.attempt(*request).returncode == 0

    with ExitStack() as stack:
        start(
            "etcd",
            f"--listen-client-urls={store}",
            f"--advertise-client-urls={store}",
            f"--listen-peer-urls={peer}",
            f"--initial-advertise-peer-urls={peer}",
            f"--initial-cluster=default={peer}",
        )
        start(
            "kube-apiserver",
            f"--etcd-servers={store}",
            "--bind-address=127.0.0.1",
            "--advertise-address=127.0.0.1",
            f"--secure-port={port}",
            "--endpoint-reconciler-type=none",
            "--cert-dir=.",
            "--token-auth-file=tokens.csv",
            "--authorization-mode=RBAC",
            "--service-account-issuer=https://127.0.0.1",
            "--service-account-key-file=accounts.key",
            "--service-account-signing-key-file=accounts.key",
            "--service-cluster-ip-range=10.96.0.0/24",
        )
        until(lambda: answers("get", "--raw=/readyz"), "the API server")
        start(
            "kube-controller-manager",
            "--kubeconfig=kubeconfig",
            "--secure-port=0",
            "--leader-elect=false",
            f"--controllers={CONTROLLERS}",
        )
        until(lambda: answers("get", "serviceaccount", "default"), "the controllers")
        yield kubectl


def _write_credentials(folder, server):
    token = secrets.token_hex()
    (folder / "tokens.csv").write_text(f"{token},tester,tester,system:masters\n")
    subprocess.run(
        ["openssl", "genrsa", "-out", folder / "accounts.key", "2048"], check=True, capture_output=True
    )
    cluster = {"server": server, "certificate-authority": str(folder / "apiserver.crt")}
    config = {
        "clusters": [{"name": "test", "cluster": cluster}],
        "users": [{"name": "test", "user": {"token": token}}],
        "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
        "current-context": "test",
    }
    (folder / "kubeconfig").write_text(json.dumps(config))
