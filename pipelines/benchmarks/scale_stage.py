"""One stage on its own cluster of 2 GiB workers, in a fresh process, with its time and peak memory."""

import json
import subprocess
import sys
import time
from collections import Counter
from pathlib import Path
from typing import Any

import snnpl_dask as sn
from snnpl_dask.runtime import progress, run
from snnpl_dask.runtime.cluster import ClusterOptions, connected


def measure(warm_up: list[Any], call: list[Any], workers: int = 2, memory: str = "2GiB") -> dict[str, Any]:
    """A call is a function of the package, its arguments and its keywords. Only `call` is timed."""
    job = json.dumps([warm_up, call, workers, memory], default=str)
    return json.loads(subprocess.check_output([sys.executable, "-m", __spec__.name, job]))


def _peak_mib() -> float:
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def _call(name: str, arguments: list[Any], keywords: dict[str, Any]) -> dict[str, Any]:
    if name in ("predict", "simulate"):
        arguments = [sn.load(arguments[0]), *arguments[1:]]
    result = getattr(sn, name)(*arguments, **keywords)
    if name == "fit":
        return {"params": result.params, "n": result.n, "pairs": result.pairs}
    return {key: result[key] for key in ("n", "tiles")} if name == "ingest" else {}


def _counters(client: Any) -> dict[str, Any]:
    def spilled(dask_worker: Any) -> int:
        return dask_worker.data.cumulative_metrics["disk-write", "bytes"]

    return {
        "seconds": time.perf_counter(),
        "driver_cpu": time.process_time(),
        "worker_cpu": sum(client.run(time.process_time).values()),
        "tasks": client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks),
        "spilled_mib": sum(client.run(spilled).values()) / 2**20,
    }


def main(warm_up: list[Any], call: list[Any], workers: int, memory: str) -> None:
    steps: Counter[str] = Counter()

    def note(stage: str, done: int, total: int) -> None:
        nonlocal last
        steps[stage], last = steps[stage] + time.perf_counter() - last, time.perf_counter()

    with connected(ClusterOptions(workers, memory)):
        client = run.active_client()
        _call(*warm_up)
        started, before, last = set(client.nthreads()), _counters(client), time.perf_counter()
        with progress.listening(note):
            facts = _call(*call)
        facts |= {name: value - before[name] for name, value in _counters(client).items()}
        if set(client.nthreads()) != started:
            raise RuntimeError("A worker was replaced, so its peak memory is not known.")
        facts |= {
            "driver_mib": _peak_mib(),
            "worker_mib": max(client.run(_peak_mib).values()),
            "steps": steps,
        }
    print(json.dumps(facts))


if __name__ == "__main__":
    main(*json.loads(sys.argv[1]))
