"""The simulator that was asked for, or the most accurate that applies."""

from snnpl_dask.errors import check_choice
from snnpl_dask.model.field import Field
from snnpl_dask.simulate.base import Simulator
from snnpl_dask.simulate.circulant import Circulant, NoEmbedding
from snnpl_dask.simulate.sequential import Sequential
from snnpl_dask.simulate.spectral import COMPONENTS, Spectral
from snnpl_dask.tiles.data import Data
from snnpl_dask.tiles.metric import Metric

SIMULATORS = (Circulant.name, Sequential.name, Spectral.name)

# Cells of an embedding, at about 16 bytes each. Fixed, so that a seed's field is the same anywhere.
_MOST_BY_DEFAULT, _MOST_ON_REQUEST = 2**25, 2**28
# A long range needs an embedding many times the grid. Beyond this, sequential draws are far cheaper.
_WORTHWHILE_CELLS, _WORTHWHILE_RATIO = 2**20, 20


def choose_simulator(
    data: Data,
    field: Field,
    plain_metric: Metric,
    seed: int,
    name: str | None = None,
    components: int = COMPONENTS,
) -> Simulator:
    """A simulator for the data's locations, which are distinct."""
    metric, grid = field.stretch(plain_metric), data.grid
    if name is not None:
        check_choice("simulator", name, SIMULATORS)
    if name == Spectral.name:
        return Spectral.of(data.frame, field, metric, seed, components)
    if name == Circulant.name:
        return Circulant.of(grid, field, metric, seed, _MOST_ON_REQUEST)
    if name is None and grid is not None:
        worthwhile = max(_WORTHWHILE_CELLS, _WORTHWHILE_RATIO * grid.shape[0] * grid.shape[1])
        try:
            return Circulant.of(grid, field, metric, seed, min(worthwhile, _MOST_BY_DEFAULT))
        except NoEmbedding:
            pass
    return Sequential.of(data, field, metric, seed)
