"""The simulator that was asked for, or the most accurate that applies."""

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.errors import check_choice
from snnpl_dask.model.field import Field
from snnpl_dask.simulation.base import Simulator
from snnpl_dask.simulation.circulant import Circulant, NoEmbedding
from snnpl_dask.simulation.sequential import Sequential
from snnpl_dask.simulation.spectral import COMPONENTS, Spectral

SIMULATORS = (Circulant.name, Sequential.name, Spectral.name)

# An embedding may have this many times the grid's cells, within these bounds; a cell takes about 16 bytes.
# They do not depend on the machine, so that a seed's field is the same anywhere.
_RATIO = 20
_BY_DEFAULT, _ON_REQUEST = (2**20, 2**25), (2**25, 2**28)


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
    if name != Sequential.name:
        least, most = _BY_DEFAULT if name is None else _ON_REQUEST
        cells = 0 if grid is None else grid.shape[0] * grid.shape[1]
        try:
            return Circulant.of(grid, field, metric, seed, min(max(_RATIO * cells, least), most))
        except NoEmbedding:
            if name is not None:
                raise
    return Sequential.of(data, field, metric, seed)
