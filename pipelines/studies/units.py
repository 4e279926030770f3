"""The three studies as small units of work, each with a file of its own, so that a run can stop anywhere."""

import json
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from pathlib import Path

import snnpl_dask as sn
from pipelines.studies.scenarios import PARAMETERS, SCENARIOS, Scenario, fields, locations
from pipelines.studies.shared_graph import FULL, Method, SharedGraph
from snnpl_dask.data.hashing import salt
from snnpl_dask.io.storage.files import atomic_write

DESIGNS = ("bernoulli", "fixed")
USUAL_BUDGET = 2.0
VECCHIA = "vecchia"

Estimates = list[dict[str, float]]


@dataclass(frozen=True)
class Size:
    scenarios: tuple[Scenario, ...]
    batch: int  # fields that share their thinnings
    batches: tuple[int, int, int]  # in each study
    budgets: tuple[float, ...]
    thinnings: int  # of each field in study 3


SIZES = {
    "full": Size(SCENARIOS, 25, (10, 2, 2), (0.1, 0.25, 0.5, 1.0, 2.0, 4.0), 30),
    "quick": Size((Scenario(2_000, 0.5, 0.05, 10),), 4, (2, 1, 1), (0.5, 2.0), 3),
}


@dataclass(frozen=True)
class Unit:
    study: int
    scenario: Scenario
    method: str
    repeat: int  # of the thinning, in study 3
    path: Path
    work: Callable[[], Estimates]

    def run(self) -> None:
        estimates = self.work()
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(self.path) as file:
            file.write(json.dumps(estimates).encode())

    def estimates(self) -> Estimates:
        return json.loads(self.path.read_bytes())


def units(size: Size, folder: Path) -> Iterator[Unit]:
    """Scenario by scenario, so that each graph is found once. Within a method, fields come in order."""
    smallest = [scenario for scenario in size.scenarios if scenario.n == size.scenarios[0].n]
    for scenario in size.scenarios:
        yield from _shared(1, scenario, size, folder, [FULL, *_thinned(*size.budgets)])
        yield from _shared(3, scenario, size, folder, [FULL])
        for repeat in range(size.thinnings):
            yield from _shared(3, scenario, size, folder, _thinned(USUAL_BUDGET), repeat)
    for scenario in smallest:
        waves = replace(scenario, simulator="spectral")
        yield from _shared(1, waves, size, folder, [FULL, *_thinned(*size.budgets)])
    for number in range(size.batches[1] * size.batch):
        for scenario in smallest:
            yield from _against_vecchia(scenario, size, folder, number)


@lru_cache(maxsize=1)
def _graph(scenario: Scenario) -> SharedGraph:
    return SharedGraph(locations(scenario), scenario.neighbors)


def _thinned(*budgets: float) -> list[Method]:
    return [Method(design, budget) for budget in budgets for design in DESIGNS]


def _shared(
    study: int, scenario: Scenario, size: Size, folder: Path, methods: list[Method], repeat: int = 0
) -> Iterator[Unit]:
    def work(batch: int, method: Method, seed: int) -> Estimates:
        values = fields(scenario, batch, size.batch, folder)
        return _graph(scenario).fit(values, method, seed, scenario.truth)

    for batch in range(size.batches[study - 1]):
        for method in methods:
            name = f"study{study}/{scenario.name}/{method.name}-{repeat}-{batch}"
            task = partial(work, batch, method, int(salt(0, name)))
            yield Unit(study, scenario, method.name, repeat, folder / f"{name}.json", task)


def _against_vecchia(scenario: Scenario, size: Size, folder: Path, number: int) -> Iterator[Unit]:
    """Whole calls of `sn.fit`, each with its own search and seed, timed by the processor's clock."""

    def work(options: dict[str, object]) -> Estimates:
        batch, column = divmod(number, size.batch)
        values = fields(scenario, batch, size.batch, folder)[:, column]
        data = sn.from_arrays(locations(scenario).read(0).coords, values, tile_size=scenario.n)
        started = time.process_time()
        fit = sn.fit(data, seed=number, **options)
        facts = {"converged": fit.converged, "seconds": time.process_time() - started}
        return [{name: fit.params[name] for name in PARAMETERS} | facts]

    settings: dict[str, dict[str, object]] = {VECCHIA: {"likelihood": VECCHIA, "neighbors": 30}}
    for method in [FULL, *_thinned(USUAL_BUDGET)]:
        budget = {"pairs_per_obs": method.budget} if method.budget else {}
        settings[method.name] = {"neighbors": scenario.neighbors, "thinning": method.thinning, **budget}
    for name, options in settings.items():
        path = folder / "study2" / scenario.name / f"{name}-{number}.json"
        yield Unit(2, scenario, name, 0, path, partial(work, options))
