import copy
import re
import subprocess
import sys
import tomllib
from functools import cache
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml

from snnpl_dask.version import VERSION
from tests.support.manifests import DEPLOY, OPERATOR, VARIANTS, pods, resource


def closed(schema):
    """A cluster drops a custom resource's unknown fields in silence. Here they are errors."""
    if isinstance(schema, list):
        return list(map(closed, schema))
    if not isinstance(schema, dict):
        return schema
    schema = {key: closed(value) for key, value in schema.items()}
    if schema.get("type") == "object" and "properties" in schema:
        schema.setdefault("additionalProperties", False)
    if schema.get("format") == "int-or-string" or schema.get("x-kubernetes-int-or-string"):
        schema["type"] = ["integer", "string"]
    return schema


@cache
def job_validator():
    (path,) = OPERATOR.glob("**/crds/daskjob.yaml")
    (version,) = yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"][
        "versions"
    ]
    return jsonschema.Draft4Validator(closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"]))


@pytest.fixture
def validate(need):
    def check(each):
        if each["kind"] == "DaskJob":
            need(OPERATOR.exists(), "the operator's schema, which `make test` installs")
            assert each["apiVersion"] == "kubernetes.dask.org/v1"
            job_validator().validate(each["spec"])
        else:  # unlike the command, the function raises on a kind that it does not know
            kubernetes_validate.validate(each, "1.31", strict=True)

    return check


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_resource_meets_its_schema(render, validate, variant):
    workloads = {"DaskJob"} if variant == "daskjob" else {"CronJob", "Deployment", "Service"}
    claims = {"PersistentVolumeClaim"} if variant == "volume" else set()
    assert {each["kind"] for each in render(variant)} == {"ConfigMap", "NetworkPolicy"} | workloads | claims
    for each in render(variant):
        validate(each)


@pytest.mark.parametrize(
    ("variant", "kind", "name"), [("base", "CronJob", "snnpl-run"), ("daskjob", "DaskJob", "snnpl")]
)
def test_a_misspelt_field_is_caught(render, validate, variant, kind, name):
    broken = copy.deepcopy(resource(render(variant), kind, name))
    pods([broken])["driver"][0]["containers"][0]["securityContext"]["readOnlyRootFileSystem"] = True
    with pytest.raises(jsonschema.ValidationError, match="readOnlyRootFileSystem"):
        validate(broken)


@pytest.mark.parametrize("variant", VARIANTS)
def test_every_pod_is_confined(render, variant):
    resources = render(variant)
    policy = resource(resources, "NetworkPolicy", "snnpl")["spec"]
    (ingress,) = policy["ingress"]
    assert ingress["from"] == [{"podSelector": policy["podSelector"]}]
    assert set(pods(resources)) == {"driver", "scheduler", "worker"}
    for name, (spec, labels) in pods(resources).items():
        (container,) = spec["containers"]
        assert policy["podSelector"]["matchLabels"].items() <= labels.items()
        assert spec["securityContext"]["runAsNonRoot"] and not spec["automountServiceAccountToken"]
        assert container["securityContext"]["readOnlyRootFilesystem"]
        assert set(container["resources"]["limits"]) == {"cpu", "memory"}
        assert container["image"].endswith(f"/snnpl-dask:{VERSION}")
        assert {each["name"] for each in container["volumeMounts"]} == {
            each["name"] for each in spec["volumes"]
        }
        resource(resources, "ConfigMap", container["envFrom"][0]["configMapRef"]["name"])
        if name != "driver":
            assert {"livenessProbe", "readinessProbe"} <= set(container)
            assert {"port": container["ports"][0]["containerPort"]} in ingress["ports"]


def test_the_image_has_every_extra_of_the_product():
    extras = tomllib.loads((DEPLOY.parent / "pyproject.toml").read_text())["project"]["optional-dependencies"]

    def named(text):
        return set(re.search(r"\[([\w,]+)\]", text)[1].split(","))

    assert named((DEPLOY / "Dockerfile").read_text()) == {"all"}
    assert named(extras["all"][0]) == extras.keys() - {"all", "docs", "test", "benchmark"}


def test_scheduled_runs_do_not_overlap_and_are_retried(render):
    spec = resource(render("base"), "CronJob", "snnpl-run")["spec"]
    assert spec["concurrencyPolicy"] == "Forbid"
    assert spec["jobTemplate"]["spec"]["backoffLimit"] > 0


def test_the_service_finds_only_the_scheduler(render):
    selector = resource(render("base"), "Service", "snnpl-scheduler")["spec"]["selector"].items()
    assert [name for name, (_, labels) in pods(render("base")).items() if selector <= labels.items()] == [
        "scheduler"
    ]


def test_the_volume_is_where_driver_and_workers_look(render):
    folder = resource(render("volume"), "ConfigMap", "snnpl-settings")["data"]["DATA"]
    for name in ("driver", "worker"):
        assert {"name": "data", "mountPath": folder} in pods(render("volume"))[name][0]["containers"][0][
            "volumeMounts"
        ]


def test_the_dockerfile_lints_and_matches_the_pods(render):
    dockerfile = DEPLOY / "Dockerfile"
    linter = [Path(sys.executable).with_name("hadolint"), "--failure-threshold", "style", dockerfile]
    subprocess.run(linter, check=True)
    user = pods(render("base"))["driver"][0]["securityContext"]["runAsUser"]
    assert re.findall(r"^USER (\d+)", dockerfile.read_text(), re.MULTILINE) == [str(user)]
    allowed = (DEPLOY.parent / ".dockerignore").read_text().split()
    for line in re.findall(r"^COPY ([^-].*) \S+$", dockerfile.read_text(), re.MULTILINE):
        assert all(f"!{name}" in allowed and (DEPLOY.parent / name).exists() for name in line.split())
