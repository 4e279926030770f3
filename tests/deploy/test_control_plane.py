"""The manifests on a real API server with its controllers. The tests report a pod's end, as a node would."""

import uuid
from datetime import UTC, datetime, timedelta

import pytest

from tests.support.control_plane import Kubectl, control_plane, until
from tests.support.manifests import DEPLOY, OPERATOR, pods

pytestmark = pytest.mark.kubernetes


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with control_plane(tmp_path_factory.mktemp("control-plane")) as kubectl:
        yield kubectl


@pytest.fixture
def kubectl(server):
    """For a new namespace that admits only pods of the restricted Pod Security level."""
    own = Kubectl(server.folder, uuid.uuid4().hex)
    labels = {f"pod-security.kubernetes.io/{mode}": "restricted" for mode in ("enforce", "warn")}
    create(own, "Namespace", {"name": own.namespace, "labels": labels})
    until(lambda: own.get("serviceaccounts"), "the namespace's account")
    return own


def create(kubectl, kind, metadata, **parts):
    kubectl("create", "--filename=-", stdin={"apiVersion": "v1", "kind": kind, "metadata": metadata, **parts})


def apply(kubectl, folder):
    kubectl("apply", "--kustomize", DEPLOY / folder, "--validate=strict", "--warnings-as-errors")


def names(resources):
    return [each["metadata"]["name"] for each in resources]


def start_by_hand(kubectl):
    kubectl("create", "job", "first", "--from", "cronjob/snnpl-run")
    return "first"


def make_due(kubectl, minutes_ago):
    """Gives the CronJob an hourly schedule, and has it miss the last time."""
    due = datetime.now(UTC) - timedelta(minutes=minutes_ago)
    last = due - timedelta(hours=1)
    kubectl.patch("cronjob", "snnpl-run", spec={"schedule": f"{due.minute} * * * *"})
    kubectl.patch("cronjob", "snnpl-run", status={"lastScheduleTime": f"{last:%Y-%m-%dT%H:%M:%SZ}"})


def fire(kubectl):
    make_due(kubectl, minutes_ago=10)
    (job,) = until(lambda: set(names(kubectl.get("jobs"))) - {"first"}, "the CronJob to fire")
    return job


def waiting_pod(kubectl, job):
    selectors = f"--selector=job-name={job}", "--field-selector=status.phase=Pending"
    (pod,) = names(until(lambda: kubectl.get("pods", *selectors), f"a pod of {job}"))
    return pod


def end_pod(kubectl, job, code, **more):
    driver = {"name": "driver", "image": "snnpl-dask", "imageID": "", "ready": False, "restartCount": 0}
    driver["state"] = {"terminated": {"exitCode": code}}
    status = {"phase": "Failed" if code else "Succeeded", "containerStatuses": [driver], **more}
    kubectl.patch("pod", waiting_pod(kubectl, job), status=status)


def outcome(kubectl, job):
    """How a Job ended, and how many of its pods it counts as failed."""

    def ended():
        status = kubectl.get("job", job)["status"]
        ends = [each for each in status.get("conditions", []) if each["type"] in ("Complete", "Failed")]
        return ends and (ends[0]["type"], ends[0].get("reason"), status.get("failed", 0))

    return until(ended, f"the end of {job}")


@pytest.mark.parametrize("folder", ["base", "volume"])
def test_every_pod_is_admitted(kubectl, folder):
    apply(kubectl, folder)
    fire(kubectl)

    def containers():
        return sorted(pod["spec"]["containers"][0]["name"] for pod in kubectl.get("pods"))

    until(lambda: containers() == ["driver", "scheduler", "worker", "worker"], "the four pods")
    assert names(kubectl.get("persistentvolumeclaims")) == ["snnpl-data"] * (folder == "volume")


def test_the_daskjob_and_its_pods_are_admitted(kubectl):
    """No operator runs, so the test makes the pods from what the server has stored."""
    (definition,) = OPERATOR.glob("**/crds/daskjob.yaml")
    kubectl("apply", "--server-side", "--filename", definition)
    until(lambda: kubectl.attempt("get", "daskjobs").returncode == 0, "the new kind")
    apply(kubectl, "daskjob")
    for name, (spec, labels) in pods(kubectl.get("daskjobs")).items():
        create(kubectl, "Pod", {"name": name, "labels": labels}, spec=spec)
    assert names(kubectl.get("pods,deployments,cronjobs")) == ["driver", "scheduler", "worker"]


def test_a_pod_that_is_not_confined_is_refused(kubectl):
    with pytest.raises(AssertionError, match="violates PodSecurity"):
        create(kubectl, "Pod", {"name": "plain"}, spec={"containers": [{"name": "plain", "image": "none"}]})


def test_exit_2_fails_the_job_at_once(kubectl):
    apply(kubectl, "base")
    job = fire(kubectl)
    end_pod(kubectl, job, 2)
    assert outcome(kubectl, job) == ("Failed", "PodFailurePolicy", 1)
    assert len(kubectl.get("pods", f"--selector=job-name={job}")) == 1


def test_exit_1_uses_a_retry_and_an_eviction_does_not(kubectl):
    apply(kubectl, "base")
    failed, evicted = fire(kubectl), start_by_hand(kubectl)
    end_pod(kubectl, failed, 1)
    end_pod(kubectl, evicted, 1, conditions=[{"type": "DisruptionTarget", "status": "True"}])
    for job in (failed, evicted):
        end_pod(kubectl, job, 0)
    assert outcome(kubectl, failed) == ("Complete", "CompletionsReached", 1)
    assert outcome(kubectl, evicted) == ("Complete", "CompletionsReached", 0)


def test_the_schedule_does_not_wait_for_a_job_that_was_started_by_hand(kubectl):
    apply(kubectl, "base")
    by_hand = waiting_pod(kubectl, start_by_hand(kubectl))
    assert waiting_pod(kubectl, fire(kubectl)) != by_hand == waiting_pod(kubectl, "first")


def test_the_schedule_waits_for_its_own_job(kubectl):
    apply(kubectl, "base")
    job = fire(kubectl)
    make_due(kubectl, minutes_ago=5)
    until(lambda: kubectl.get("events", "--field-selector=reason=JobAlreadyActive"), "a run to be held back")
    assert names(kubectl.get("jobs")) == [job]
