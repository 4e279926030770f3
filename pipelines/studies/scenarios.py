"""The paper's six scenarios: their locations and their fields."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

import snnpl_dask as sn
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.io.storage.files import atomic_write
from snnpl_dask.model.family import Family
from snnpl_dask.model.field import Field
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.simulation.sequential import Sequential
from snnpl_dask.simulation.spectral import Spectral

PARAMETERS = ("mean", "scale", "sill", "smoothness")
PLANE = Metric("planar", "unit")

# Twice the Vecchia fit's 30, and in another order, so that the fields do not favour that fit.
_SEQUENTIAL_NEIGHBOURS = 60


@dataclass(frozen=True)
class Scenario:
    """Matérn fields with mean 0 and sill 1, at n uniform locations on the unit square."""

    n: int
    smoothness: float
    scale: float
    neighbors: int
    simulator: str = "sequential"

    @property
    def name(self) -> str:
        return f"{self.n}-{self.smoothness}-{self.simulator}"

    @property
    def seed(self) -> int:
        return self.n + self.neighbors

    @property
    def truth(self) -> dict[str, float]:
        return {"mean": 0.0, "scale": self.scale, "sill": 1.0, "smoothness": self.smoothness}


SCENARIOS = (
    Scenario(100_000, 0.5, 0.050071, 10),
    Scenario(100_000, 1.5, 0.031620, 50),
    Scenario(250_000, 0.5, 0.033381, 10),
    Scenario(250_000, 1.5, 0.021080, 50),
    Scenario(500_000, 0.5, 0.016690, 10),
    Scenario(500_000, 1.5, 0.010540, 50),
)


@lru_cache(maxsize=1)
def locations(scenario: Scenario) -> Data:
    """One tile, in strips so that neighbours are close in memory."""
    coords = np.random.default_rng(scenario.seed).random((scenario.n, 2))
    coords = coords[np.lexsort((coords[:, 0], np.floor(coords[:, 1] * 100)))]
    return sn.from_arrays(coords, np.zeros(scenario.n), tile_size=scenario.n)


def fields(scenario: Scenario, batch: int, size: int, folder: Path) -> Floats:
    """The (n, size) values of one batch of fields. They are kept in the folder for the other studies."""
    path = folder / "fields" / f"{scenario.name}-{batch}.npy"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as file:
            np.save(file, _plan(scenario).draw(batch * size, size).astype(np.float32))
    return np.load(path).astype(np.float64)


@lru_cache(maxsize=1)
def _plan(scenario: Scenario):
    data, family = locations(scenario), Family.named()
    field = Field(family, family.completed(scenario.truth))
    if scenario.simulator == Spectral.name:
        return Spectral.of(data.frame, field, PLANE, scenario.seed).plan(data.read(0))
    return Sequential.of(data, field, PLANE, scenario.seed, _SEQUENTIAL_NEIGHBOURS).plan(data.read(0))
