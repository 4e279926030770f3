import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr

import snnpl_dask as sn
from snnpl_dask.cli.main import main
from snnpl_dask.simulation import values
from tests.support.simulation import blank_grid

FIX = {"scale": 3, "sill": 2, "smoothness": 0.8}
FLAGS = [word for name, value in FIX.items() for word in ("--fix", f"{name}={value}")]
COORDS = np.random.default_rng(0).uniform(0, 40, (600, 2))
SIMULATORS = ["circulant", "sequential", "spectral"]


@pytest.mark.parametrize("simulator", SIMULATORS)
def test_one_seed_gives_one_field_at_any_tile_size(simulator):
    options = {"like": blank_grid(40, 50), "fix": FIX | {"nugget": 0.1}, "simulator": simulator}
    whole = sn.simulate(**options, seed=4, realizations=18)
    xr.testing.assert_equal(whole, sn.simulate(**options, seed=4, realizations=18, tile_size=500))
    np.testing.assert_array_equal(whole.value_1, sn.simulate(**options, seed=4).value)
    others = [whole.value_2, whole.value_17, sn.simulate(**options, seed=5).value]
    assert all(abs(xr.corr(whole.value_1.diff("x"), other.diff("x"))) < 0.15 for other in others)


@pytest.mark.parametrize("simulator", SIMULATORS)
def test_a_cluster_gives_the_same_field(simulator, request):
    options = {"like": blank_grid(40, 50), "fix": FIX, "simulator": simulator, "realizations": 2}
    here = sn.simulate(**options)
    request.getfixturevalue("cluster")
    xr.testing.assert_equal(here, sn.simulate(**options, tile_size=700))


@pytest.mark.parametrize("simulator", SIMULATORS[1:])
def test_row_order_and_repeated_targets_change_nothing(simulator):
    coords = np.vstack([COORDS, [[0.0, 5.0]]])
    options = {"fix": FIX | {"nugget": 0.5}, "simulator": simulator}
    rows = np.random.default_rng(1).permutation(np.r_[0:601, 0:100])
    shuffled = sn.simulate(at=np.vstack([coords[rows], [[-0.0, 5.0]]]), tile_size=200, **options).value
    np.testing.assert_array_equal(shuffled, sn.simulate(at=coords, **options).value[[*rows, 600]])


@pytest.mark.parametrize("simulator", SIMULATORS[1:])
def test_each_pole_and_the_repeated_meridian_have_one_value(simulator):
    globe = blank_grid(19, 37, 10.0, (-180, -90), ("lat", "lon"))
    options = {
        "like": globe,
        "crs": 4326,
        "fix": FIX | {"scale": 2000, "nugget": 0.5},
        "simulator": simulator,
    }
    field = sn.simulate(**options).value.values
    assert np.ptp(field[0]) == np.ptp(field[-1]) == 0 < np.ptp(field[1])
    np.testing.assert_array_equal(field[:, 0], field[:, -1])
    np.testing.assert_array_equal(sn.simulate(**options, tile_size=200).value, field)


@pytest.mark.parametrize("coords", [[[1, 2]], [[1, 2], [1, 2]], [[0, y] for y in range(50)]])
def test_few_or_collinear_targets(coords):
    fields = sn.simulate(at=np.array(coords, float), fix=FIX, realizations=400).to_array().values
    assert fields.var() == pytest.approx(2, rel=0.25)


def test_many_whole_fields_wait_on_disk(monkeypatch):
    options = {"like": blank_grid(20, 20), "fix": FIX, "realizations": 3}
    expected = sn.simulate(**options)
    monkeypatch.setattr(values, "_IN_MEMORY", 100)
    xr.testing.assert_equal(sn.simulate(**options), expected)


def test_a_fit_recovers_what_was_simulated():
    truth = FIX | {"mean": 5, "azimuth": 40, "ratio": 0.5}
    field = sn.simulate(like=blank_grid(300, 300), fix=truth, anisotropic=True).value
    found = sn.fit(field, anisotropic=True).params
    assert {name: found[name] for name in truth} == pytest.approx(truth, rel=0.12)


@pytest.mark.parametrize("trend", ["linear", "spline"])
def test_a_model_file_brings_its_trend_and_covariates(trend, tmp_path):
    rng = np.random.default_rng(2)
    table = pd.DataFrame({"x": COORDS[:, 0], "y": COORDS[:, 1], "height": rng.random(600)})
    mean = 7 + 3 * table.height + 0.5 * table.x
    observed = table.assign(z=mean + 0.01 * rng.standard_normal(600))
    sn.fit(observed, value="z", covariate=["height"], trend=trend, trend_size=10).save(tmp_path / "m.json")
    np.testing.assert_allclose(sn.simulate(tmp_path / "m.json", at=table).value, mean, atol=0.06)
    with pytest.raises(sn.InputError, match="'height'"):
        sn.simulate(tmp_path / "m.json", at=table[["x", "y"]])
    with pytest.raises(sn.InputError, match="'height' is missing"):
        sn.simulate(tmp_path / "m.json", like=blank_grid(5, 5))


def test_a_raster_covariate_is_read_at_the_targets(tmp_path):
    grid = blank_grid(30, 30)
    height = sn.simulate(like=grid, fix=FIX, seed=1).value
    sn.simulate(like=grid, fix=FIX, seed=1, output=tmp_path / "height.tif")
    observed = 4 * height + sn.simulate(like=grid, fix=FIX | {"sill": 1e-6}).value
    fit = sn.fit(observed, covariate=[str(tmp_path / "height.tif")])
    wider = sn.simulate(fit, like=blank_grid(30, 35)).value
    np.testing.assert_allclose(wider[:, :30], 4 * height, atol=0.02)
    assert np.isnan(wider[:, 31:]).all()


def test_targets_in_another_crs_get_the_field_of_the_models():
    fit = sn.fit(
        sn.from_arrays(5e5 + 1000 * COORDS, COORDS[:, 0], crs="EPSG:32633"), fix=FIX | {"scale": 3000}
    )
    grid = blank_grid(20, 20, 0.01, (15, 45), ("lat", "lon"))
    lon, lat = np.meshgrid(grid.lon, grid.lat)
    moved = pyproj.Transformer.from_crs(4326, 32633, always_xy=True).transform(lon.ravel(), lat.ravel())
    found = sn.simulate(fit, like=grid, crs="EPSG:4326", tile_size=100).value
    np.testing.assert_allclose(
        found.values.ravel(), sn.simulate(fit, at=np.column_stack(moved)).value, atol=1e-6
    )


def test_fix_overrides_a_models_parameter():
    fit = sn.fit(sn.from_arrays(COORDS, COORDS[:, 0]), fix=FIX | {"mean": 0})
    plain, changed = (sn.simulate(fit, at=COORDS, fix=fix).value for fix in ({}, {"sill": 8, "mean": 1}))
    np.testing.assert_allclose(changed, 1 + 2 * plain, atol=1e-9)


def test_the_command_keeps_a_tables_rows_and_columns(tmp_path, capsys):
    table = pd.DataFrame({"site": [f"s{row}" for row in range(600)], "x": COORDS[:, 0], "y": COORDS[:, 1]})
    table.to_csv(tmp_path / "at.csv", index=False)
    where = ["--at", str(tmp_path / "at.csv"), "-o", str(tmp_path / "out.csv")]
    assert main(["simulate", *where, *FLAGS, "--realizations", "2", "--seed", "3", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["simulator"], facts["n"], facts["realizations"]) == ("sequential", 600, 2)
    written = pd.read_csv(tmp_path / "out.csv")
    assert list(written) == ["site", "x", "y", "value_1", "value_2"]
    assert written.site.equals(table.site)
    expected = sn.simulate(at=COORDS, fix=FIX, seed=3, realizations=2).value_2
    np.testing.assert_allclose(written.value_2, expected, atol=1e-9)


def test_the_command_writes_a_raster_like_another_and_spares_its_inputs(tmp_path, capsys):
    first, model, second = (str(tmp_path / name) for name in ("first.tif", "model.json", "second.tif"))
    sn.simulate(like=blank_grid(40, 30, 100.0), crs="EPSG:32633", fix=FIX | {"scale": 300}, output=first)
    sn.fit(first).save(model)
    assert main(["simulate", model, "--like", first, "-o", second, "--realizations", "3"]) == 0
    with rasterio.open(first) as source, rasterio.open(second) as result:
        assert (result.count, result.shape, result.transform) == (3, source.shape, source.transform)
        assert result.crs == source.crs
        np.testing.assert_allclose(result.read(1), sn.simulate(model, like=first).value, atol=1e-6)
    assert main(["simulate", model, "--like", second, "-o", first]) == 2
    assert "first.tif" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fix": None}, "Give a model file"),
        ({"fix": {"scale": 1}}, "No value for sill, smoothness"),
        ({"fix": FIX | {"scael": 1}}, "Did you mean 'scale'"),
        ({"fix": FIX | {"sill": -1}}, "sill = -1 is out of range"),
        ({"fix": [1]}, "fix` must map"),
        ({"at": None}, "exactly one of `at`, `like`"),
        ({"like": blank_grid(3, 3)}, "exactly one of `at`, `like`"),
        ({"realisations": 2}, "Did you mean 'realizations'"),
        ({"realizations": 0}, "realizations` must be"),
        ({"seed": -1}, "seed` must be"),
        ({"simulator": "sequentail"}, "Did you mean 'sequential'"),
        ({"simulator": "circulant"}, "needs a regular grid"),
        ({"components": 10}, 'add simulator="spectral"'),
        ({"distance": "chordal"}, "needs longitude and latitude"),
        ({"at": None, "like": blank_grid(3, 3), "crs": 4326, "simulator": "circulant"}, "on the sphere"),
        (
            {
                "crs": 4326,
                "distance": "chordal",
                "anisotropic": True,
                "fix": FIX | {"azimuth": 0, "ratio": 0.5},
            },
            "needs a plane",
        ),
    ],
)
def test_bad_requests_are_refused_by_name(options, message):
    with pytest.raises(sn.InputError, match=message):
        sn.simulate(**{"at": COORDS, "fix": FIX, **options})


def test_a_model_settles_its_form_and_its_coordinates():
    fit = sn.fit(sn.from_arrays(COORDS, COORDS[:, 0], crs=4326), fix=FIX)
    with pytest.raises(sn.InputError, match="settles `covariance`"):
        sn.simulate(fit, at=COORDS, covariance="wendland")
    with pytest.raises(sn.InputError, match="beyond 90"):
        sn.simulate(fit, at=1000 * COORDS)
