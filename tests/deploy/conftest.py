import os
import shutil
import socket
import subprocess
from functools import cache

import pytest
import yaml

from tests.support.manifests import DEPLOY


@pytest.fixture(scope="session")
def need():
    """A missing tool skips a test on a laptop, and fails it in CI."""

    def check(found, what):
        if not found:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(f"This test needs {what}")

    return check


@pytest.fixture(scope="session")
def render(need, tmp_path_factory):
    """The resources that Kustomize builds from a folder of deploy/."""
    need(shutil.which("kubectl"), "kubectl")
    config = tmp_path_factory.mktemp("kubectl") / "config"

    @cache
    def build(name):
        with (
            socket.socket() as closed
        ):  # some builds of kubectl first ask the current cluster for its version
            closed.bind(("127.0.0.1", 0))
            cluster = {"name": "none", "cluster": {"server": f"http://127.0.0.1:{closed.getsockname()[1]}"}}
            context = {"name": "none", "context": {"cluster": "none"}}
            config.write_text(
                yaml.dump({"clusters": [cluster], "contexts": [context], "current-context": "none"})
            )
            environment = os.environ | {"KUBECONFIG": str(config), "HOME": str(config.parent)}
            text = subprocess.check_output(["kubectl", "kustomize", DEPLOY / name], env=environment)
        return list(yaml.safe_load_all(text))

    return build
