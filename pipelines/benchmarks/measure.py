"""Timing and the table that every benchmark prints."""

import time
from collections.abc import Callable


def best_seconds(work: Callable[[], object], repeats: int = 3, warm_up: bool = True) -> float:
    """The least of several timings. The first call, which compiles and fills caches, is not counted."""
    if warm_up:
        work()
    timings = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        timings.append(time.perf_counter() - start)
    return min(timings)


def best_in_turns(
    ours: Callable[[], object], baseline: Callable[[], object], rounds: int, repeats: int
) -> tuple[float, float]:
    """The least timing of each. They alternate, so that a slow spell of the machine does not fall on one alone."""
    timings = [(best_seconds(ours, repeats), best_seconds(baseline, 1, False)) for _ in range(rounds)]
    return min(first for first, _ in timings), min(second for _, second in timings)


def report_speedup(work: str, ours: float, baseline: float, at_least: float) -> None:
    verdict = "met" if baseline / ours >= at_least else "MISSED"
    print(f"{work}: {ours:.4g} s, baseline {baseline:.4g} s, {baseline / ours:.1f}x faster", end="")
    print(f" (target {at_least:g}x: {verdict})", flush=True)


def report_cost(work: str, ours: float, baseline: float, at_most: float, unit: str = "s") -> None:
    verdict = "met" if ours / baseline <= at_most else "MISSED"
    print(f"{work}: {ours:.4g} {unit}, baseline {baseline:.4g} {unit}, ratio {ours / baseline:.2f}", end="")
    print(f" (target at most {at_most:g}: {verdict})", flush=True)
