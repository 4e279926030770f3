"""Finding things in rendered Kubernetes resources."""

import sys
from pathlib import Path

DEPLOY = Path(__file__).resolve().parents[2] / "deploy"
VARIANTS = ["base", "volume", "daskjob"]
# The Makefile unpacks the operator's wheel here, without its many dependencies.
OPERATOR = Path(sys.prefix, "share", "dask-operator")


def resource(resources, kind, name):
    (found,) = (each for each in resources if (each["kind"], each["metadata"]["name"]) == (kind, name))
    return found


def pods(resources):
    """By the name of its one container, each pod's spec and labels."""
    found = []
    for each in resources:
        if each["kind"] == "DaskJob":
            cluster = each["spec"]["cluster"]["spec"]
            parts = each["spec"]["job"], cluster["scheduler"], cluster["worker"]
            found += [(part["spec"], each["metadata"]["labels"]) for part in parts]
        elif each["kind"] in ("CronJob", "Deployment"):
            template = each["spec"].get("jobTemplate", each)["spec"]["template"]
            found.append((template["spec"], template["metadata"]["labels"]))
    named = {spec["containers"][0]["name"]: (spec, labels) for spec, labels in found}
    assert len(named) == len(found)
    return named
