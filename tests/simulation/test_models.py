"""Each simulator's fields against covariances that share no code with the package, across tile borders."""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import snnpl_dask as sn
from tests.support.dense import matern
from tests.support.simulation import assert_covariance, blank_grid, on_sphere, stretched

SIMULATORS = ["circulant", "sequential", "spectral"]
BASE = {"scale": 2, "sill": 2, "smoothness": 1}
MODELS = {
    "matern": ({}, {"smoothness": 0.4}, lambda h: 2 * matern(h, 2, 0.4)),
    "nugget": ({}, {"nugget": 0.5}, lambda h: 2 * matern(h, 2, 1) + 0.5 * (h == 0)),
    "anisotropic": ({"anisotropic": True}, {"azimuth": 60, "ratio": 0.3}, lambda h: 2 * matern(h, 2, 1)),
    "nested": (
        {"covariance": "nested"},
        {"scale": 0.7, "long_scale": 6, "long_sill": 3},
        lambda h: 2 * matern(h, 0.7, 1) + 3 * np.exp(-h / 6),
    ),
    "wendland": (
        {"covariance": "wendland"},
        {"scale": 6},
        lambda h: 2 * np.maximum(1 - h / 6, 0) ** 5 * (1 + 5 * h / 6),
    ),
}


def as_table(dataset):
    return np.column_stack([variable.values.ravel() for variable in dataset.data_vars.values()])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("simulator", SIMULATORS)
def test_the_covariance_is_the_models(simulator, model):
    form, params, covariance = MODELS[model]
    options = {"like": blank_grid(7, 8), "fix": BASE | params | {"mean": 10}, "simulator": simulator, **form}
    if (simulator, model) == ("spectral", "wendland"):
        with pytest.raises(sn.InputError, match='spectral" cannot draw the wendland covariance'):
            sn.simulate(**options)
        return
    fields = as_table(sn.simulate(**options, realizations=1000, tile_size=36)) - 10
    coords = stretched(
        np.indices((7, 8))[::-1].reshape(2, -1).T, params.get("azimuth", 0), params.get("ratio", 1)
    )
    assert_covariance(fields, covariance(cdist(coords, coords)))


@pytest.mark.parametrize("simulator", SIMULATORS[1:])
def test_longitude_and_latitude_use_the_chord(simulator):
    coords = np.random.default_rng(0).uniform([150, 60], [210, 90], (50, 2))
    options = {"crs": "EPSG:4326", "realizations": 1000, "tile_size": 25, "simulator": simulator}
    fields = as_table(sn.simulate(at=coords, fix=BASE | {"scale": 800}, **options))
    assert_covariance(fields, 2 * matern(cdist(on_sphere(coords), on_sphere(coords)), 800, 1))


@pytest.mark.parametrize(
    ("marginal", "params", "transform"),
    [
        ("sinh-arcsinh", {"skew": 0.5, "tail": 0.8}, lambda g: np.sinh((np.arcsinh(g) + 0.5) / 0.8)),
        ("tukey-h", {"tail": 0.2}, lambda g: g * np.exp(0.1 * g**2)),
    ],
)
def test_a_marginal_transforms_the_gaussian_field(marginal, params, transform):
    grid = blank_grid(20, 20)
    g = sn.simulate(like=grid, fix=BASE | {"sill": 1}).value
    shaped = sn.simulate(like=grid, fix=BASE | params | {"mean": 3}, marginal=marginal).value
    np.testing.assert_allclose(shaped, 3 + np.sqrt(2) * transform(g), atol=1e-9)


def test_a_log_marginal_is_the_exponential_of_the_gaussian_field():
    g, positive = (
        sn.simulate(like=blank_grid(9, 9), fix=BASE, marginal=name).value for name in (None, "log")
    )
    np.testing.assert_allclose(positive, np.exp(g))


def test_noise_free_fields_lack_the_nugget():
    free = sn.simulate(like=blank_grid(9, 9), fix=BASE | {"nugget": 3}, noise_free=True).value
    np.testing.assert_allclose(free, sn.simulate(like=blank_grid(9, 9), fix=BASE).value)


@pytest.mark.parametrize("simulator", SIMULATORS)
def test_values_are_gaussian(simulator):
    field = sn.simulate(like=blank_grid(100, 100), fix=BASE | {"scale": 0.05, "sill": 1}, simulator=simulator)
    assert stats.kstest(field.value.values.ravel(), "norm").pvalue > 1e-3
