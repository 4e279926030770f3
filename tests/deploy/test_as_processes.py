"""The manifests' own commands and environment, as processes on loopback, with TLS and an S3 mock.

Only what Kubernetes would supply is replaced: addresses, ports, mount points and the Secrets.
"""

import csv
import json
import os
import re
import socket
import ssl
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import pytest
import s3fs
from dask.utils import parse_bytes
from moto.server import ThreadedMotoServer

import snnpl_dask as sn
from snnpl_dask.io.storage.locks import locked
from tests.support.inputs import rough_field, write_raster
from tests.support.manifests import DEPLOY, pods, resource
from tests.support.processes import free_ports

DATE = "2031-03-05"
KEYS = {"key": "testing", "secret": "not-a-real-secret"}


class Pod:
    def __init__(self, resources, name, root, scheduler_port, secrets, ip="127.0.0.1", memory=None):
        spec = pods(resources)[name][0]
        (self.container,) = spec["containers"]
        self.ip, self.memory = ip, memory or self.container["resources"]["limits"]["memory"]
        own = [int(port) for port in re.findall(r"[=:](\d{4})\b", " ".join(self.container["args"]))]
        (service,) = resource(resources, "Service", "snnpl-scheduler")["spec"]["ports"]
        self.ports = dict(zip(own, free_ports(len(own)), strict=True)) | {service["port"]: scheduler_port}
        volumes = {volume["name"]: volume for volume in spec["volumes"]}
        self.mounts = {
            mount["mountPath"]: str(self._mount(resources, volumes[mount["name"]], root))
            for mount in self.container["volumeMounts"]
        }
        settings = {}
        for source in self.container["envFrom"]:
            if "secretRef" in source:
                settings |= secrets[source["secretRef"]["name"]]
            else:
                data = resource(resources, "ConfigMap", source["configMapRef"]["name"])["data"]
                settings |= {key: self._local(value) for key, value in data.items()}
        settings |= {
            each["name"]: self._downward(each["valueFrom"]) for each in self.container.get("env", [])
        }
        self.command = [
            re.sub(r"\$\((\w+)\)", lambda match: settings[match[1]], self._local(word))
            for word in self.container["command"] + self.container["args"]
        ]
        inherited = {key: value for key, value in os.environ.items() if not key.startswith(("AWS_", "DASK_"))}
        place = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}", "TMPDIR": self.mounts["/tmp"]}
        self.environment = inherited | place | settings

    def _mount(self, resources, volume, root):
        if "secret" in volume:
            return root / volume["secret"]["secretName"]
        folder = root / f"{self.container['name']}-{volume['name']}"
        folder.mkdir(exist_ok=True)
        if "configMap" in volume:
            for name, text in resource(resources, "ConfigMap", volume["configMap"]["name"])["data"].items():
                (folder / name).write_text(text)
        return folder

    def _local(self, text):
        text = re.sub(r"(?<=[=:])\d+$", lambda match: str(self.ports.get(int(match[0]), match[0])), text)
        text = text.replace("//snnpl-scheduler:", f"//[{self.ip}]:")
        return re.sub("|".join(self.mounts), lambda match: self.mounts[match[0]], text)

    def _downward(self, source):
        if source == {"fieldRef": {"fieldPath": "status.podIP"}}:
            return self.ip
        assert source["resourceFieldRef"]["resource"] == "limits.memory"
        return str(parse_bytes(self.memory))

    def passes(self, probe):
        command = [self._local(word) for word in self.container[probe]["exec"]["command"]]
        return subprocess.run(command, env=self.environment, capture_output=True, timeout=60).returncode == 0

    def get(self, path):
        url = f"http://{self._local(self.container['livenessProbe']['exec']['command'][-1])}{path}"
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=10) as response:
            return response.status

    def start(self, stack):
        self.process = stack.enter_context(subprocess.Popen(self.command, env=self.environment))
        stack.callback(self.process.kill)

    def await_startup(self):
        deadline = time.monotonic() + 120
        while self.process.poll() is None and time.monotonic() < deadline:
            if self.passes("startupProbe"):
                return
            time.sleep(0.5)
        pytest.fail(f"{self.command} did not start")

    def run(self, *more, **environment):
        command = [*self.command, "--date", DATE, *more]
        return subprocess.run(
            command, env=self.environment | environment, capture_output=True, text=True, timeout=600
        )


@pytest.fixture(scope="module")
def deployed(render, tmp_path_factory):
    resources, root, (port,) = render("base"), tmp_path_factory.mktemp("pods"), free_ports(1)
    subprocess.run([DEPLOY / "certificate.sh", root / "snnpl-tls"], check=True, capture_output=True)
    with ExitStack() as stack:
        storage = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        storage.start()
        stack.callback(storage.stop)
        endpoint = "http://{}:{}".format(*storage.get_host_and_port())
        secret = {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_ACCESS_KEY_ID": KEYS["key"],
            "AWS_SECRET_ACCESS_KEY": KEYS["secret"],
            "AWS_EC2_METADATA_DISABLED": "true",
            "CPL_AWS_AUTODETECT_EC2": "NO",
        }
        names = [
            "driver",
            "scheduler",
            *["worker"] * resource(resources, "Deployment", "snnpl-worker")["spec"]["replicas"],
        ]
        driver, *servers = (Pod(resources, name, root, port, {"snnpl-s3": secret}) for name in names)
        for pod in servers:
            pod.start(stack)
        for pod in servers:
            pod.await_startup()
        stack.enter_context(pytest.MonkeyPatch.context()).setenv("AWS_EC2_METADATA_DISABLED", "true")
        fs = s3fs.S3FileSystem(endpoint_url=endpoint, use_listings_cache=False, **KEYS)
        folder = driver.environment["DATA"]
        fs.mkdir(folder.split("/")[2])
        for month in (1, 2):
            path = write_raster(root / f"tavg-2031{month:02}.tif", rough_field((40, 50), month))
            fs.put_file(path, f"{folder}/in/{path.name}")
        yield driver, servers, fs, root, port


def test_the_pipeline_runs_and_a_second_run_skips_it(deployed):
    driver, _, fs, root, _ = deployed
    first = driver.run()
    assert first.returncode == 0, first.stderr
    assert all(re.match(r"\d{4}-\d\d-\d\dT[\d:]{8}Z ", line) for line in first.stderr.splitlines()), (
        first.stderr
    )
    output = f"{driver.environment['DATA']}/out/2031"
    analyses = json.loads(first.stdout)["analyses"]
    assert (
        len(analyses) == len(list(csv.DictReader(fs.read_text(f"{output}/estimates.csv").splitlines()))) == 2
    )
    for analysis, path in zip(analyses, sorted(root.glob("*.tif")), strict=True):
        assert analysis["params"] == pytest.approx(sn.fit(path, trend="linear").params, rel=1e-5)
        assert fs.size(f"{output}/{analysis['name']}/report.html")
        fs.get_file(f"{output}/{analysis['name']}/prediction.tif", root / "filled.tiff")
        assert sn.open(root / "filled.tiff", band=1).n == np.prod((40, 50)) > sn.open(path).n
    again = json.loads(driver.run().stdout)["analyses"]
    assert {stage["status"] for each in again for stage in each["stages"].values()} == {"skipped"}


def test_a_second_driver_is_refused_while_another_writes(deployed, tmp_path):
    """Kubernetes does not keep a Job that is made by hand apart from a scheduled one."""
    (tmp_path / "in").mkdir()
    write_raster(tmp_path / "in" / "tavg-203101.tif", rough_field((40, 50)))
    output = tmp_path / "out" / "2031"
    with locked(str(output / ".lock"), str(output)):
        second = deployed[0].run(DATA=str(tmp_path))
        assert [path.name for path in output.iterdir()] == [".lock"]
    assert second.returncode == 1 and "Another run is writing" in second.stderr


@pytest.mark.parametrize(
    "unusual", [{"ip": "::1"}, {"memory": "32Mi"}], ids=["on IPv6", "beyond its memory with nothing to spill"]
)
def test_a_worker_takes_tasks(render, tmp_path, unusual):
    if "ip" in unusual:
        try:
            socket.create_server(("::1", 0), family=socket.AF_INET6).close()
        except OSError:
            pytest.skip("This machine has no IPv6 on loopback")
    subprocess.run([DEPLOY / "certificate.sh", tmp_path / "snnpl-tls"], check=True, capture_output=True)
    (port,) = free_ports(1)
    driver, scheduler, worker = (
        Pod(render("base"), name, tmp_path, port, {"snnpl-s3": {}}, **unusual)
        for name in ("driver", "scheduler", "worker")
    )
    path = write_raster(tmp_path / "field.tif", rough_field((40, 50)))
    (address,) = (word for word in driver.command if word.startswith("--scheduler="))
    assert not worker.passes("livenessProbe")
    with ExitStack() as stack:
        for pod in (scheduler, worker):
            pod.start(stack)
        for pod in (scheduler, worker):
            pod.await_startup()
        done = subprocess.run(
            ["snnpl", "ingest", path, "-o", tmp_path / "field.zarr", address],
            env=driver.environment | {"DASK_DISTRIBUTED__SCHEDULER__NO_WORKERS_TIMEOUT": "30s"},
            capture_output=True,
            text=True,
            timeout=600,
        )
    assert done.returncode == 0, done.stderr
    assert sn.open(tmp_path / "field.zarr").n == sn.open(path).n


def test_plain_http_serves_only_the_probes(deployed):
    for pod in deployed[1]:
        assert pod.passes("livenessProbe") and pod.passes("readinessProbe")
        for path in ("/json/identity.json", "/metrics"):
            with pytest.raises(urllib.error.HTTPError, match="404"):
                pod.get(path)


def test_a_client_without_the_certificate_is_refused(deployed):
    *_, root, port = deployed

    def greeting(folder):
        context = ssl.create_default_context(cafile=root / "snnpl-tls" / "ca.crt")
        context.check_hostname = False
        if folder:
            context.load_cert_chain(folder / "tls.crt", folder / "tls.key")
        with (
            suppress(ssl.SSLError, ConnectionError),
            context.wrap_socket(socket.create_connection(("127.0.0.1", port), 30)) as link,
        ):
            return link.recv(1)

    subprocess.run([DEPLOY / "certificate.sh", root / "other"], check=True, capture_output=True)
    assert greeting(root / "snnpl-tls")
    assert not greeting(None)
    assert not greeting(root / "other")


def test_a_driver_with_the_wrong_certificate_says_so(deployed, tmp_path):
    subprocess.run([DEPLOY / "certificate.sh", tmp_path], check=True, capture_output=True)
    wrong = {
        "DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT": str(tmp_path / "tls.crt"),
        "DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY": str(tmp_path / "tls.key"),
        "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "1s",
    }
    refused = deployed[0].run("--force", **wrong)
    assert refused.returncode == 1
    assert "certificate" in refused.stderr and "Traceback" not in refused.stderr
