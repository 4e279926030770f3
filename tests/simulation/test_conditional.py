"""Conditional fields against dense algebra, across tile borders."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist

import snnpl_dask as sn
from snnpl_dask.cli.main import main
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.layout import Source
from snnpl_dask.data.partition import MemoryPoints
from snnpl_dask.data.points import Points
from snnpl_dask.kriging.kriger import Kriger
from snnpl_dask.model.spatial import Model
from snnpl_dask.model.trend import Trend
from snnpl_dask.simulation import conditional
from tests.support.dense import matern, matern_field
from tests.support.posterior import PARAMS, cells_of, covariance, fixed_fit, observations, posterior
from tests.support.simulation import PLANE, assert_covariance, blank_grid, matern_model, on_sphere, stretched

GRID = blank_grid(7, 8)
CELLS = cells_of(GRID)
COUNT = 1000
FLAGS = [word for name, value in PARAMS.items() for word in ("--fix", f"{name}={value}")]


def draw(fit, data, count=COUNT, **options):
    """(targets, count) values."""
    fields = sn.simulate(fit, data, conditional=True, realizations=count, stack=True, **options)["value"]
    return fields.values.reshape(count, -1).T


def assert_posterior(fields, mean, expected):
    errors = np.sqrt(np.diag(expected) / fields.shape[1])
    assert np.abs((fields.mean(axis=1) - mean) / errors).max() < 4.5
    assert_covariance(fields - mean[:, None], expected)


MODELS = {
    "matern": ({}, {}, covariance),
    "smooth": ({}, {"smoothness": 2.5, "scale": 1}, lambda a, b: 2 * matern(cdist(a, b), 1, 2.5)),
    "anisotropic": (
        {"anisotropic": True},
        {"azimuth": 60, "ratio": 0.3},
        lambda a, b: covariance(stretched(a, 60, 0.3), stretched(b, 60, 0.3)),
    ),
    "nested": (
        {"covariance": "nested"},
        {"long_scale": 20, "long_sill": 3},
        lambda a, b: covariance(a, b) + 3 * np.exp(-cdist(a, b) / 20),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_mean_and_covariance_are_those_of_dense_algebra(name):
    (form, params, own), (coords, values) = MODELS[name], observations()
    fields = draw(*fixed_fit(coords, values, PARAMS | params, **form), like=GRID, tile_size=20)
    assert_posterior(fields, *posterior(coords, values, CELLS, own))


@pytest.mark.parametrize("noise_free", [False, True])
def test_a_target_at_an_observation_has_a_nugget_of_its_own(noise_free):
    coords, values = observations()
    coords[:10] = CELLS[::6]
    fit, data = fixed_fit(coords, values, PARAMS | {"nugget": 0.6})
    mean, expected = posterior(coords, values, CELLS, noise=0.6)
    fields = draw(fit, data, like=GRID, tile_size=30, noise_free=noise_free)
    assert_posterior(fields, mean, expected + 0.6 * np.eye(len(CELLS)) * (not noise_free))


def test_measurement_errors_loosen_the_fields():
    coords, values = observations()
    errors = np.linspace(0, 1.5, len(values))
    table = pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "z": values, "sd": errors})
    data = sn.open(table, value="z", error="sd")
    fields = draw(sn.fit(data, fix=PARAMS, likelihood="vecchia"), data, like=GRID)
    assert_posterior(fields, *posterior(coords, values, CELLS, noise=errors**2))


@pytest.mark.parametrize(
    ("kriging", "drift"),
    [
        ("ordinary", lambda at: np.ones((len(at), 1))),
        ("universal", lambda at: np.column_stack([at, at[:, 0] * 0 + 1])),
    ],
)
def test_an_unknown_mean_moves_distant_targets_together(kriging, drift):
    coords, values = observations(12)
    targets = np.vstack([CELLS[::3], 15 * CELLS[1::5] + 20])
    slopes = {"trend": "linear"} if kriging == "universal" else {}
    fields = draw(*fixed_fit(coords, values, **slopes), at=targets, kriging=kriging)
    assert_posterior(fields, *posterior(coords, values, targets, drift=drift))


def test_a_log_marginal_conditions_the_logarithms():
    coords, values = observations()
    fields = draw(*fixed_fit(coords, np.exp(values), marginal="log"), like=GRID)
    assert_posterior(np.log(fields), *posterior(coords, values, CELLS))


def test_censored_fields_stay_at_the_floor_where_the_data_does():
    coords, values = observations(60, 12)
    rain = np.maximum(values - 3, 0)
    fit, data = fixed_fit(coords, rain, PARAMS | {"mean": -1, "lambda": 1, "floor": 0}, marginal="censored")
    targets = np.vstack([coords, CELLS])
    fields, forecast = draw(fit, data, at=targets), sn.predict(fit, data, at=targets, exceed=0)
    np.testing.assert_allclose(fields[:60], np.tile(rain[:, None], COUNT), atol=1e-3)
    np.testing.assert_allclose((fields[60:] > 0).mean(axis=1), forecast["exceed_0"][60:], atol=0.07)


@pytest.mark.parametrize("honour", [True, False])
def test_a_local_model_draws_rough_where_the_data_is_rough(honour):
    coords, values = observations(700, 30)
    data = sn.from_arrays(coords, 3 + (values - 3) * np.where(coords[:, 0] < 15, 0.3, 1.5))
    fit, grid = sn.fit(data, fix=PARAMS, local="variance"), blank_grid(6, 10, step=3.0)
    fields = sn.simulate(fit, data, conditional=honour, like=grid, realizations=300, stack=True)["value"]
    spread = fields.std("realization").values
    assert spread[:, 7:].mean() > 2.5 * spread[:, :3].mean()
    if honour:
        np.testing.assert_allclose(spread**2, sn.predict(fit, data, like=grid)["variance"], rtol=0.35)


def test_the_sphere_with_a_pole_and_a_repeated_meridian():
    rng = np.random.default_rng(1)
    coords, values = np.vstack([rng.uniform([-180, 50], [180, 88], (19, 2)), [[0, 90]]]), rng.normal(3, 1, 20)
    grid = xr.DataArray(np.zeros((4, 9)), {"lat": [60.0, 70, 80, 90], "lon": np.arange(0.0, 361, 45)})
    fields = draw(*fixed_fit(coords, values, PARAMS | {"scale": 900}, "EPSG:4326"), like=grid).reshape(
        4, 9, -1
    )
    np.testing.assert_allclose(fields[3], values[-1])
    np.testing.assert_allclose(fields[:, 0], fields[:, 8])
    expected = posterior(
        coords,
        values,
        cells_of(grid[:3, :8]),
        lambda a, b: 2 * matern(cdist(on_sphere(a), on_sphere(b)), 900, 1),
    )
    assert_posterior(fields[:3, :8].reshape(24, -1), *expected)


@pytest.mark.parametrize("simulator", ["sequential", "circulant", "spectral"])
def test_filling_keeps_the_data_and_draws_the_gaps(simulator):
    values = 3 + np.sqrt(2) * matern_field(CELLS, 3, 1)
    gap = np.hypot(*(CELLS - [4, 3]).T) < 2.5
    raster = GRID.copy(data=np.where(gap, np.nan, values).reshape(GRID.shape))
    fields = draw(None, raster, fix=PARAMS, fill=True, tile_size=16, simulator=simulator)
    assert (fields[~gap] == values[~gap, None]).all()
    assert_posterior(fields[gap], *posterior(CELLS[~gap], values[~gap], CELLS[gap]))


@pytest.mark.parametrize(
    ("marginal", "more"), [("gaussian", {}), ("sinh-arcsinh", {"skew": 0.5, "tail": 0.8})]
)
def test_with_no_nugget_the_fields_pass_through_the_data(marginal, more):
    coords, values = observations(60, 30)
    fit, data = fixed_fit(coords, values, PARAMS | more, marginal=marginal)
    fields = draw(fit, data, 3, at=np.vstack([coords, coords + 1e-11, coords + 0.7]))
    np.testing.assert_allclose(fields[:120], np.tile(values[:, None], (2, 3)), atol=1e-6)
    assert fields[120:].std(axis=1).min() > 1e-3


def test_the_variogram_is_the_models_where_a_kriged_map_is_too_smooth():
    grid, (fit, data) = blank_grid(60, 60), fixed_fit(*observations(80, 60))
    fields = draw(fit, data, 10, like=grid, krige_neighbors=30).reshape(60, 60, -1)
    kriged = sn.predict(fit, data, like=grid, krige_neighbors=30)["prediction"].values
    for lag in (1, 2, 5):
        ours, smooth = (np.mean((each[lag:] - each[:-lag]) ** 2) / 2 for each in (fields, kriged))
        expected = 2 - 2 * matern(np.array(float(lag)), 3, 1)
        assert ours == pytest.approx(expected, rel=0.1) and smooth < 0.6 * expected


@pytest.mark.parametrize("form", [{}, {"covariance": "two-matern"}])
def test_one_seed_gives_one_field_however_the_work_is_cut(form, monkeypatch):
    coords, values = observations(300, 30)
    coords[:30] = cells_of(blank_grid(30, 30))[::30]
    long = {"long_scale": 40, "long_sill": 1, "long_smoothness": 1} if form else {}
    fit, data = fixed_fit(coords, values, PARAMS | {"nugget": 0.1} | long, **form)
    options = {"like": blank_grid(30, 30), "krige_neighbors": 24}
    whole = draw(fit, data, 5, **options)
    monkeypatch.setattr(conditional, "_PART", 50)
    monkeypatch.setattr(conditional, "_WIDTH", 2)
    cut = draw(fit, sn.from_arrays(coords[::-1], values[::-1], tile_size=70), 7, **options, tile_size=200)
    np.testing.assert_allclose(cut[:, :5], whole, atol=1e-8)
    assert np.abs(draw(fit, data, 5, **options, seed=1) - whole).mean() > 0.2


def test_workers_draw_the_same_fields(two_workers):
    fit, data = fixed_fit(*observations())
    there = draw(fit, data, 3, like=GRID, tile_size=20, scheduler=two_workers.scheduler_address)
    np.testing.assert_allclose(there, draw(fit, data, 3, like=GRID), atol=1e-9)


@pytest.fixture
def stations(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    coords, values = observations()
    pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "z": values}).to_csv("stations.csv", index=False)
    sn.fit("stations.csv", fix=PARAMS).save("model.json")


def test_the_command_writes_both_forms(stations, capsys):
    command = ["simulate", "--conditional", "--resolution", "1", "--realizations", "3", "--seed", "4"]
    assert main([*command, "model.json", "-o", "apart.nc", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["conditional"]
    assert main([*command, "--data", "stations.csv", *FLAGS, "--stack", "-o", "stacked.zarr"]) == 0
    apart, stacked = xr.load_dataset("apart.nc"), xr.open_zarr("stacked.zarr")["value"]
    assert stacked.dims == ("realization", "y", "x") and stacked.realization.values.tolist() == [1, 2, 3]
    np.testing.assert_allclose(stacked, [apart[f"value_{number}"] for number in (1, 2, 3)], atol=1e-9)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--conditional", *FLAGS], "no data"),
        (["model.json", "--data", "stations.csv"], "add --conditional"),
        (["model.json", "--kriging", "ordinary"], "add --conditional"),
        (["model.json", "--conditional", "--simulator", "circulant"], "data's own grid"),
        (["model.json", "--conditional", "--stack"], ".nc or .zarr"),
    ],
)
def test_refusals_name_the_cause(stations, capsys, words, cause):
    assert main(["simulate", *words, "--resolution", "1", "-o", "out.csv"]) == 2
    assert cause in capsys.readouterr().err


def test_a_model_fitted_in_memory_needs_its_data_again():
    with pytest.raises(sn.InputError, match="no data"):
        sn.simulate(fixed_fit(*observations())[0], conditional=True, like=GRID)


@pytest.mark.parametrize("k", [1, 7, 30])
def test_the_weights_are_those_of_a_dense_solve(k):
    coords, values = observations(200, 20)
    errors = np.linspace(0, 0.5, 200)
    source = Source(MemoryPoints([Points.of(coords, values, error=errors)]), attribute_names=("error",))
    solver = Kriger.of(Model(matern_model(3, 1), PLANE, Trend()), Data.scan(source), k, 0, unknown_mean=False)
    targets = Points.of(CELLS, np.zeros(len(CELLS)))
    batch, systems = next(solver.systems(targets))
    systems = systems._replace(columns=np.column_stack([batch.pool.values, batch.pool.coords]))
    answers, _ = solver.solve(targets, batch, systems, weights=True)
    for row, index, weights in zip(batch.rows, batch.index, answers.weights, strict=True):
        used = batch.pool.take(index)
        matrix = covariance(used.coords, used.coords) / 2 + np.diag(used.attributes["error"] ** 2)
        sides = np.column_stack([covariance(used.coords, CELLS[row : row + 1]) / 2, used.coords])
        np.testing.assert_allclose(weights, np.linalg.solve(matrix, sides).T, atol=1e-7)
