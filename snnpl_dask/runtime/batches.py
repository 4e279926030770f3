"""How many items a cluster's task takes. Each task costs the scheduler time, whatever the number of workers."""

import math
import time
from collections.abc import Callable, Sequence
from statistics import fmean, median
from typing import Any, NamedTuple

import cloudpickle

from snnpl_dask.runtime.tasks import FAN_IN, largest_power

TASK_SECONDS = 0.005  # of the scheduler and the driver, with its share of the reduction and its pages
FEWEST_ITEMS = 128  # with fewer, each is a task

_FEWEST_TO_TIME = 4096  # items; the few that are timed are done twice
_SAMPLES, _SAMPLE_ITEMS, _SAMPLE_SECONDS = 8, 5, 0.25
_LONGEST_SECONDS = 10.0  # of a task, which a lost worker or an interrupted run does again
_LARGEST_BYTES = 2**24  # of a task's results


class Cost(NamedTuple):
    """The time that one item takes, and the size of its result."""

    seconds: float
    size: int  # of its result, in bytes


def cost_of(work: Callable[[Any], Any], sample: Sequence[Any]) -> Cost:
    """Measure the cost of an item, as a median over consecutive ones, since the first loads kernels and halo."""
    costs: list[Cost] = []
    while len(costs) < len(sample) and (
        len(costs) < 2 or sum(cost.seconds for cost in costs) < _SAMPLE_SECONDS
    ):
        started = time.perf_counter()
        result = work(sample[len(costs)])
        costs.append(Cost(time.perf_counter() - started, len(cloudpickle.dumps(result))))
    return Cost(median(cost.seconds for cost in costs[1:] or costs), max(cost.size for cost in costs))


def size(
    items: Sequence[Any], threads: int, kept: bool, probe: Callable[[list[Sequence[Any]]], list[Cost]]
) -> int:
    """Choose how many items a task takes.

    A few whole branches of the tree. `probe` gives the `cost_of` some samples, and is only called for a long map.
    """
    count = len(items)
    if not threads:
        return 1
    if count < max(_FEWEST_TO_TIME, 32 * threads):
        # Enough tasks for each thread that the last one keeps the others waiting little.
        return FAN_IN if count // FAN_IN >= threads * (16 if threads <= 16 else 4) else 1
    starts = [count * (2 * number + 1) // (2 * _SAMPLES) for number in range(_SAMPLES)]
    costs = probe([items[start : start + _SAMPLE_ITEMS] for start in starts])
    return best_size(
        count, threads, Cost(fmean(cost.seconds for cost in costs), kept * max(cost.size for cost in costs))
    )


def best_size(count: int, threads: int, cost: Cost) -> int:
    """The batch size that balances the scheduler's overhead against the wait for the last task.

    With b items a task, the scheduler takes TASK_SECONDS · count / b, and the last task takes b · cost.seconds.
    Their sum is least at b = √(TASK_SECONDS · count / cost.seconds). Every thread still gets a task.
    """
    seconds = max(cost.seconds, 1e-6)
    best = math.sqrt(TASK_SECONDS * count / seconds)
    most = min(best, count / threads, _LONGEST_SECONDS / seconds, _LARGEST_BYTES / (cost.size or 1))
    branch = largest_power(FAN_IN, most)
    return branch * max(1, int(most / branch))
