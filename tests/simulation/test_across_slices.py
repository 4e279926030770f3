"""Conditional fields and the means of zones, in time and with a second variable, against dense algebra."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm
from shapely import box

import snnpl_dask as sn
from snnpl_dask.cli.main import main
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.layout import Source
from snnpl_dask.data.partition import MemoryPoints
from snnpl_dask.data.points import Points
from snnpl_dask.model.family import Family
from snnpl_dask.model.field import Field
from snnpl_dask.settings.refusals import Refusal
from snnpl_dask.simulation.variables import SequentialVariables
from tests.support import joint
from tests.support.joint import BIVARIATE, MODELS
from tests.support.pipelines import Project
from tests.support.simulation import PLANE, assert_covariance

SERIES = joint.station_rows(9, [0, 1, 2, 4.5], side=6, share=0.85)
TWO = joint.two_rows(14, 24, 7, side=6)
CUBE = joint.cloudy_cube(3, (7, 8))[0]
ZONES = gpd.GeoDataFrame(
    {"name": ["west", "east"], "time": ["early", "late"]},
    geometry=[box(-0.5, 1.5, 3.5, 6.5), box(2.5, -0.5, 7.5, 6.5)],
)


def posterior(rows, values, targets, p, noise_free=False, drift=None, errors=0.0):
    """The mean and the covariance of new values at the targets."""
    covariance = joint.of_two if "correlation" in p else joint.in_time
    mean, among = joint.moments(rows, p)
    between, own = covariance(rows, targets, p), covariance(targets, targets, p)
    among = among + errors**2 * np.eye(len(rows))
    weights = np.linalg.solve(among, between)
    if drift is not None:
        known, solved = drift(rows), np.linalg.solve(among, drift(rows))
        weights += solved @ np.linalg.solve(known.T @ solved, drift(targets).T - known.T @ weights)
    own += p["nugget"] * np.eye(len(targets)) * (not noise_free)
    errors = own - weights.T @ between - between.T @ weights + weights.T @ among @ weights
    return p["mean"] + weights.T @ (values - mean), errors


def fitted(rows, values, p, name, **options):
    """A fit with the true parameters, and its data."""
    if name == "bivariate":
        first, second = joint.two_tables(rows, values)
        data = sn.open(first, secondary=second)
    else:
        data, options = sn.open(joint.table(rows, values), time="t"), options | {"time_model": name}
    return sn.fit(data, fix=p, no_check=True, **options), data


def case(name):
    """Observations, their values, parameters and targets. Some targets are at observed places."""
    places = np.random.default_rng(1).uniform(0, 6, (8, 2))
    if name == "bivariate":
        targets = np.column_stack([np.vstack([places, places + 0.3, TWO[:3, :2], TWO[-4:, :2]]), np.ones(23)])
        return TWO, joint.exact_values(TWO, BIVARIATE), BIVARIATE, targets
    targets = np.array([[*place, time] for time in (1, 3, 6) for place in [*places, *SERIES[:2, :2]]])
    return SERIES, joint.exact_values(SERIES, MODELS[name]), MODELS[name], targets


def draw(fit, data, targets, count=1000, **options):
    """(targets, count) values."""
    at = joint.table(targets)[["x", "y", "t"] if fit.model.clock else ["x", "y"]]
    fields = sn.simulate(fit, data, conditional=True, at=at, realizations=count, stack=True, **options)
    return fields["value"].values.T


def assert_posterior(fields, mean, expected):
    assert np.abs((fields.mean(axis=1) - mean) / np.sqrt(np.diag(expected) / fields.shape[1])).max() < 4.5
    assert_covariance(fields - mean[:, None], expected)


@pytest.mark.parametrize("name", [*MODELS, "bivariate"])
def test_conditional_fields_have_the_mean_and_covariance_of_dense_algebra(name):
    rows, values, p, targets = case(name)
    fields = draw(*fitted(rows, values, p, name), targets)
    assert_posterior(fields, *posterior(rows, values, targets, p))


@pytest.mark.parametrize("name", ["persistent", "bivariate"])
def test_noise_free_fields_with_an_unknown_mean(name):
    rows, _, p, targets = case(name)
    p = p | {"nugget": 0.8} | ({"nugget_correlation": 0.0} if name == "bivariate" else {})
    values = joint.exact_values(rows, p)

    def drift(at):
        return np.column_stack([np.ones(len(at)), *[at[:, 2] == 0] * (name == "bivariate")])

    fields = draw(*fitted(rows, values, p, name), targets, noise_free=True, kriging="ordinary")
    assert_posterior(fields, *posterior(rows, values, targets, p, True, drift))


@pytest.mark.parametrize("noise_free", [False, True])
def test_each_target_has_its_predicted_distribution_where_the_nuggets_are_correlated(noise_free):
    p = BIVARIATE | {"nugget": 1.0, "secondary_nugget": 900.0, "nugget_correlation": 0.6}
    fit, data = fitted(TWO, joint.exact_values(TWO, p), p, "bivariate")
    targets = TWO[:14]  # half of these places have both variables
    targets = np.vstack([targets, TWO[-8:]])
    expected = sn.predict(fit, data, at=targets[:, :2], noise_free=noise_free)
    fields = draw(fit, data, targets, 4000, noise_free=noise_free)
    np.testing.assert_allclose(
        fields.var(axis=1), expected["variance"], rtol=4.5 * np.sqrt(2 / 4000), atol=1e-9
    )


def test_a_second_variable_at_a_target_reveals_a_part_of_its_nugget():
    p = BIVARIATE | {"nugget": 3.0, "secondary_nugget": 2000.0, "nugget_correlation": 0.9}
    values, targets = joint.exact_values(TWO, p), np.column_stack([TWO[-8:, :2], np.ones(8)])
    mean, covariance = posterior(TWO, values, targets, p)
    assert covariance.max() < p["nugget"]
    assert_posterior(draw(*fitted(TWO, values, p, "bivariate"), targets), mean, covariance)


@pytest.mark.parametrize("smoothness", [(0.3, 0.6), (0.8, 1.2), (2.5, 2.5), (8, 8)])
def test_the_recursion_of_two_variables_implies_their_covariance(smoothness):
    p = BIVARIATE | dict(zip(("smoothness", "secondary_smoothness"), smoothness, strict=True))
    rows, field = joint.two_rows(150, 150, 150), Field(Family.named(structure="bivariate"), p)
    places = Data.scan(Source(MemoryPoints.partition(Points.of(rows[:150, :2]))))
    simulator = SequentialVariables.of_keys(places, np.array([0.0, 1.0]), field, PLANE, 0)
    factor = simulator.plan(Points.of(rows[:, :2], variable=rows[:, 2])).colour(np.eye(300))
    expected = joint.of_two(rows, rows, p | {"sill": 1, "secondary_sill": 1, "nugget_correlation": 0})
    assert np.sqrt(np.mean((factor @ factor.T - expected) ** 2)) < 0.006


@pytest.mark.parametrize("name", [*MODELS, "bivariate"])
def test_one_seed_gives_the_same_fields_at_any_tiling_and_in_any_number(name):
    rows, values, p, targets = case(name)
    fit, data = fitted(rows, values, p, name)
    whole, tiled = draw(fit, data, targets, 2), draw(fit, data, targets, 70, tile_size=8)
    np.testing.assert_allclose(whole, tiled[:, :2], atol=1e-7)


def test_a_simulator_that_cannot_draw_the_model_is_refused_with_advice_that_works():
    for name, simulator in (("bivariate", "spectral"), ("gneiting", "sequential")):
        rows, values, p, targets = case(name)
        fit, data = fitted(rows, values, p, name)
        with pytest.raises(Refusal) as refused:
            draw(fit, data, targets, 2, simulator=simulator)
        assert np.isfinite(draw(fit, data, targets, 2, **refused.value.changes)).all()


@pytest.mark.parametrize("name", ["separable", "bivariate"])
def test_given_parameters_need_no_model(name):
    rows, values, p, targets = case(name)
    if name == "bivariate":
        first, second = joint.two_tables(rows, values)
        options = {"data": first, "secondary": second, "at": targets[:, :2]}
    else:
        options = {
            "data": joint.table(rows, values),
            "time": "t",
            "time_model": name,
            "at": joint.table(targets),
        }
    fields = sn.simulate(conditional=True, fix=p, realizations=2, stack=True, **options)["value"].values.T
    np.testing.assert_allclose(fields, draw(*fitted(rows, values, p, name), targets, 2), atol=1e-7)


def inside(rows, shape):
    west, south, east, north = shape.bounds
    return (rows[:, 0] > west) & (rows[:, 0] < east) & (rows[:, 1] > south) & (rows[:, 1] < north)


def assert_means(found, members, mean, covariance, count=1000):
    """`members` marks the targets of each row."""
    weights = members / members.sum(axis=1, keepdims=True)
    np.testing.assert_array_equal(found["cells"].values.ravel(), members.sum(axis=1))
    np.testing.assert_allclose(found["prediction"].values.ravel(), weights @ mean, atol=1e-6)
    variances = np.diag(weights @ covariance @ weights.T)
    np.testing.assert_allclose(found["variance"].values.ravel(), variances, 4 * np.sqrt(2 / count), 1e-12)


@pytest.mark.parametrize("name", ["separable", "persistent"])
@pytest.mark.parametrize("backwards", [False, True])
def test_the_zones_of_a_filled_cube_have_a_mean_in_each_step(name, backwards):
    cube, p = CUBE[::-1] if backwards else CUBE, MODELS[name]
    rows = np.indices(CUBE.shape)[::-1].reshape(3, -1).T.astype(float)
    mean, covariance = CUBE.values.ravel().copy(), np.zeros((len(rows), len(rows)))
    gaps = np.isnan(mean)
    mean[gaps], covariance[np.ix_(gaps, gaps)] = posterior(rows[~gaps], mean[~gaps], rows[gaps], p)
    fit = sn.fit(cube, time="time", time_model=name, fix=p, no_check=True)
    found = sn.predict(fit, cube, zones=ZONES, fill=True, tile_size=64, quantile=0.9, exceed=2)
    assert found["prediction"].dims == ("zone", "time") and found["name"].dims == ("zone",)
    np.testing.assert_array_equal(found["time"], cube["time"])
    ever = np.tile(CUBE.notnull().any("time").values.ravel(), 3)
    members = [
        inside(rows, shape) & ever & (rows[:, 2] == step) for shape in ZONES.geometry for step in range(3)
    ]
    assert_means(found.sortby("time"), np.array(members), mean, covariance)
    own = norm(found["prediction"], np.sqrt(found["variance"]) + 1e-300)
    np.testing.assert_allclose(found["quantile_0.9"], own.ppf(0.9))
    np.testing.assert_allclose(found["exceed_2"], own.sf(2), atol=1e-12)


@pytest.mark.parametrize("name", ["gneiting", "persistent", "bivariate"])
def test_the_zones_of_stations_are_over_a_new_grid(name):
    rows, values, p, _ = case(name)
    keys = [1.0] if name == "bivariate" else np.unique(rows[:, 2])
    cells = np.array([[x, y, key] for key in keys for y in (1, 3, 5) for x in (1, 3, 5)], float)
    fit, data = fitted(rows, values, p, name)
    found = sn.predict(fit, data, zones=ZONES, resolution=2, bounds=(0, 0, 6, 6))
    members = [inside(cells, shape) & (cells[:, 2] == key) for shape in ZONES.geometry for key in keys]
    assert_means(found, np.array(members), *posterior(rows, values, cells, p))


def test_rows_have_their_own_times_and_a_zone_may_lack_some():
    rows, values, p, targets = case("separable")
    targets = targets[~(inside(targets, ZONES.geometry[0]) & (targets[:, 2] == 3))]
    found = sn.predict(*fitted(rows, values, p, "separable"), zones=ZONES, at=joint.table(targets))
    assert "In 1 of the 6 rows" in found.attrs["warnings"]
    assert found["t"].values.tolist() == [1, 3, 6] and found["prediction"][0, 1].isnull()
    members = [inside(targets, shape) & (targets[:, 2] == key) for shape in ZONES.geometry for key in (1, 6)]
    assert_means(found.sel(t=[1, 6]), np.array(members), *posterior(rows, values, targets, p))


def test_a_zone_within_one_cell_takes_that_cell_in_each_step():
    fit = sn.fit(CUBE, time="time", fix=MODELS["persistent"], no_check=True)
    found = sn.predict(fit, CUBE, zones=box(4.1, 5.1, 4.3, 5.3), fill=True, realizations=10)
    expected = sn.predict(fit, CUBE, fill=True)["prediction"].sel(x=4, y=5)
    np.testing.assert_allclose(found["prediction"][0], expected)


def test_a_log_marginal_gives_the_moments_of_a_mean_of_lognormal_values():
    rows, values, p, targets = case("separable")
    p = p | {"sill": 0.3}
    fit, data = fitted(rows, np.exp(values), p, "separable", marginal="log")
    found = sn.predict(fit, data, zones=box(0, 0, 6, 6), at=joint.table(targets), realizations=4000)
    mean, covariance = posterior(rows, values, targets, p)
    mean = np.exp(mean + np.diag(covariance) / 2)
    members = targets[:, 2] == np.array([[1], [3], [6]])
    assert_means(found, members, mean, np.outer(mean, mean) * np.expm1(covariance))


def varied_case(name):
    """Data, and the options of a fit and of a prediction."""
    if name == "secondary":
        first, second = joint.two_tables(TWO, joint.exact_values(TWO, BIVARIATE))
        data = sn.open(first.assign(h=first.x**2), value="z", covariate="h", secondary=second)
        at = joint.table(case("bivariate")[3]).drop(columns="t")
        return data, {"fix": BIVARIATE}, {"at": at.assign(h=at.x**2), "kriging": "universal"}
    if name == "local":
        cube = joint.cloudy_cube(5)[0]
        data = sn.open(cube, time="time", covariate=(cube.x**2 + cube.y).T.rename("h"))
        return (
            data,
            {"fix": MODELS["persistent"], "local": "variance"},
            {"fill": True, "kriging": "universal"},
        )
    if name == "uneven":
        return (
            sn.open(CUBE.assign_coords(x=CUBE.x**1.2), time="time"),
            {"fix": MODELS["persistent"]},
            {"fill": True},
        )
    rows, values, p, targets = case("persistent")
    table = joint.table(rows, values).assign(sd=np.linspace(0, 1.5, len(rows)))
    options = {"fix": p | {"azimuth": 60, "ratio": 0.4}, "anisotropic": True}
    return sn.open(table, value="z", time="t", error="sd"), options, {"at": joint.table(targets)}


@pytest.mark.parametrize("name", ["secondary", "local", "uneven", "errors"])
def test_fields_scatter_as_predicted_with_covariates_local_variance_and_errors(name):
    data, options, targets = varied_case(name)
    fit, targets = sn.fit(data, **options, no_check=True), targets | {"krige_neighbors": 20}
    expected = sn.predict(fit, data, **targets)
    fields = sn.simulate(fit, data, conditional=True, realizations=600, stack=True, **targets)["value"]
    open_ = expected["variance"].values > 0
    scores = (fields - expected["prediction"]).values[:, open_] / np.sqrt(expected["variance"].values[open_])
    assert np.abs(scores.mean(axis=0)).max() < 4.5 / np.sqrt(600)
    assert np.abs(scores.var(axis=0) - 1).max() < 4.5 * np.sqrt(2 / 600)
    means = sn.predict(fit, data, zones=ZONES, realizations=10, **targets)
    assert np.isfinite(means["prediction"]).all() and (means["variance"] >= 0).all()


READERS = {
    "csv": lambda path: pd.read_csv(path, parse_dates=["time"]),
    "parquet": gpd.read_parquet,
    "gpkg": gpd.read_file,
    "geojson": gpd.read_file,
    "nc": lambda path: xr.load_dataset(path).to_dataframe(["zone", "time"]).reset_index(),
    "zarr": lambda path: xr.open_zarr(path).to_dataframe(["zone", "time"]).reset_index(),
}


@pytest.mark.parametrize("suffix", READERS)
def test_every_format_has_a_row_for_each_zone_and_step(suffix, tmp_path):
    fit, path = (
        sn.fit(CUBE, time="time", fix=MODELS["persistent"], no_check=True),
        tmp_path / f"means.{suffix}",
    )
    options = {"zones": ZONES, "fill": True, "realizations": 10}
    assert sn.predict(fit, CUBE, **options, output=path)["zones"] == 2
    table, expected = READERS[suffix](path), sn.predict(fit, CUBE, **options)
    assert table["name"].tolist() == ["west"] * 3 + ["east"] * 3
    assert table["time_input"].tolist() == ["early"] * 3 + ["late"] * 3
    assert table["time"].dt.strftime("%F").tolist() == ["2021-03-01", "2021-03-02", "2021-03-03"] * 2
    np.testing.assert_allclose(table["variance"], expected["variance"].values.ravel())
    if "geometry" in table:
        assert [shape.area for shape in table.geometry] == [20] * 3 + [35] * 3


def test_map_lists_each_zone_and_step_in_the_terminal_and_the_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    CUBE.to_netcdf("cube.nc")
    ZONES.to_parquet("zones.parquet")
    fixed = [word for name, value in MODELS["separable"].items() for word in ("--fix", f"{name}={value}")]
    flags = "--time time --time-model separable --zones zones.parquet --realizations 20 -o filled.nc"
    assert main(["map", "cube.nc", *flags.split(), *fixed]) == 0
    table = pd.read_csv("filled.zones.csv")
    filled = xr.load_dataset("filled.nc")["prediction"].sel(x=slice(3, 7))
    np.testing.assert_allclose(table["prediction"][3:], filled.mean(["x", "y"]), rtol=1e-6)
    assert "east, 2021-03-02" in capsys.readouterr().out
    assert "east, 2021-03-02" in (tmp_path / "filled.report.html").read_text()


def test_a_pipeline_writes_the_means_of_a_raster_of_zones_in_each_step(tmp_path):
    project, numbers = Project(tmp_path), (CUBE.x // 4 + 0 * CUBE.y).T.rename("basin")
    CUBE.to_netcdf(tmp_path / "cube.nc")
    numbers.to_netcdf(tmp_path / "basins.nc")
    fit = {"fix": MODELS["persistent"], "no_check": True}
    project.run(
        input="cube.nc", open={"time": "time"}, fit=fit, predict={"zones": "basins.nc", "realizations": 10}
    )
    cells = sn.predict(sn.fit(CUBE, time="time", **fit), CUBE, like=numbers)["prediction"]
    expected = cells.coarsen(x=4, y=7).mean().transpose("x", "y", "time")
    np.testing.assert_allclose(
        pd.read_csv(project.out / "prediction.csv")["prediction"], expected.values.ravel()
    )
