import numpy as np
import pytest
from scipy.spatial.distance import cdist

from snnpl_dask.data.grid import Grid
from snnpl_dask.data.metric import Metric
from snnpl_dask.errors import InputError
from snnpl_dask.simulation import circulant
from snnpl_dask.simulation.choose import choose_simulator
from snnpl_dask.simulation.circulant import Circulant
from tests.support.dense import matern
from tests.support.layouts import grid_data, point_data
from tests.support.simulation import PLANE, SPHERE, matern_model, stretched

NORTH_UP = (1, 0, 0, 0, -1, 0)


def exact_covariance(simulator, monkeypatch):
    """A field is linear in its noise, so unit noise in each place in turn gives the covariance with no error."""
    height, width = simulator.embedding.shape

    def impulse(stream, first, deviations, out):
        out[:] = (2 * first + np.arange(len(out)) == chosen) * np.repeat(deviations, 2)

    monkeypatch.setattr(circulant, "scaled_pairs", impulse)
    columns = []
    for chosen in range(2 * height * (width // 2 + 1)):  # noqa: B007
        columns.append(simulator.field(0).ravel())
    return np.transpose(columns) @ columns


@pytest.mark.parametrize(
    ("shape", "transform", "params"),
    [
        ((6, 5), NORTH_UP, {"scale": 1, "smoothness": 0.5}),
        ((4, 4), NORTH_UP, {"scale": 1.5, "smoothness": 1.5}),  # the least embedding is not enough
        (
            (5, 4),
            (0.8, 0.3, 5e5, 0.2, -1.1, 4e6),
            {"scale": 1.5, "smoothness": 0.8, "azimuth": 30, "ratio": 0.4},
        ),
        ((3, 60), (2, 0, 0, 0, 1, 0), {"scale": 0.7, "smoothness": 1, "nugget": 0.3}),  # less than doubled
        ((1, 9), NORTH_UP, {"scale": 2, "smoothness": 1}),
        ((9, 1), NORTH_UP, {"scale": 2, "smoothness": 1}),
        ((1, 1), NORTH_UP, {"scale": 2, "smoothness": 1}),
    ],
)
def test_the_covariance_is_exact(shape, transform, params, monkeypatch):
    grid, field = Grid(shape, transform), matern_model(**params)
    simulator = Circulant.of(grid, field, field.stretch(PLANE), 0, 10**6)
    coords = grid.centres(*np.indices(shape)).reshape(-1, 2)
    coords = stretched(coords - coords[0], params.get("azimuth", 0), params.get("ratio", 1))
    nugget = params.get("nugget", 0)
    expected = matern(cdist(coords, coords), params["scale"], params["smoothness"]) + nugget * np.eye(
        len(coords)
    )
    np.testing.assert_allclose(exact_covariance(simulator, monkeypatch), expected / (1 + nugget), atol=1e-7)


def test_a_long_range_enlarges_the_embedding_or_is_refused():
    grid, field = Grid((20, 20), NORTH_UP), matern_model(15, 1.5)
    assert min(Circulant.of(grid, field, PLANE, 0, 10**6).embedding.shape) > 100
    with pytest.raises(InputError, match=r"range is too long.*sequential"):
        Circulant.of(grid, field, PLANE, 0, 10**4)
    with pytest.raises(InputError, match="cells in memory"):
        Circulant.of(grid, field, PLANE, 0, 1000)


def test_single_precision_is_the_same_field():
    simulator = Circulant.of(Grid((300, 400), NORTH_UP), matern_model(5, 0.8), PLANE, 1, 10**6)
    np.testing.assert_allclose(simulator.field(3, single=True), simulator.field(3), atol=1e-5)


def test_the_default_is_circulant_where_that_applies():
    grid, short = grid_data(np.zeros((20, 20))), matern_model(2, 0.5)
    assert choose_simulator(grid, short, PLANE, 0).name == "circulant"
    assert choose_simulator(grid, matern_model(1e4, 1.5), PLANE, 0).name == "sequential"
    assert choose_simulator(point_data(np.eye(2)), short, PLANE, 0).name == "sequential"
    globe = grid_data(np.zeros((20, 20)), (1, 0, 170, 0, -1, 10), geographic=True)
    assert choose_simulator(globe, short, SPHERE, 0).name == "sequential"
    assert choose_simulator(globe, short, Metric("equirectangular", "km", (180, 0)), 0).name == "circulant"
    assert choose_simulator(globe, short, Metric("equirectangular", "km", (0, 0)), 0).name == "sequential"
