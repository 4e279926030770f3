"""What both methods promise, through the public interface."""

import json

import numpy as np
import pytest

import snnpl_dask as sn
from pipelines import calibration
from snnpl_dask.cli.main import main
from tests.support import fields, reference
from tests.support.layouts import grid_data

both = pytest.mark.parametrize("method", ["blocks", "bootstrap"])


def points(**options):
    return sn.from_arrays(*reference.field("rough"), **options)


@both
@pytest.mark.parametrize(
    "options",
    [
        {"trend": "linear", "pairs_per_obs": 1.5},
        {"likelihood": "conditional", "nugget": True, "neighbors": 20},
        {"covariance": "nested", "fix": {"smoothness": 0.8, "long_scale": 30}},
        {"anisotropic": True, "marginal": "sinh-arcsinh", "thinning": "bernoulli"},
    ],
    ids=str,
)
def test_every_estimate_has_one_standard_error_at_any_tile_size(method, options):
    whole, tiled = (
        sn.fit(points(tile_size=size), stderr=method, replicates=30, **options) for size in (5000, 700)
    )
    assert list(whole.stderr) == whole.estimated
    assert tiled.stderr == pytest.approx(whole.stderr, rel=1e-3)


@both
def test_a_cluster_gives_the_same_answer(method, request):
    coords, values = reference.field("rough")
    grid = grid_data(calibration.raster(40, fix=calibration.SHORT).values, tile_size=500)
    sets = (sn.from_arrays(coords, values, tile_size=700), grid)
    alone = [sn.fit(data, stderr=method, replicates=30).stderr for data in sets]
    request.getfixturevalue("cluster")
    for data, expected in zip(sets, alone, strict=True):
        assert sn.fit(data, stderr=method, replicates=30).stderr == pytest.approx(expected, rel=1e-6)


@both
def test_errors_follow_the_units_however_far_off_the_origin(method):
    coords, values = reference.field("rough")
    coords = np.round(coords * 1024) / 1024  # so that moving them is exact
    plain, moved = (
        sn.fit(sn.from_arrays(*data), stderr=method, trend="linear", replicates=30).stderr
        for data in ((coords, values), (coords * 128 + 5e6, values * 1e-3 + 300))
    )
    factors = {"scale": 128, "sill": 1e-6, "smoothness": 1, "trend_x": 1e-3 / 128, "trend_y": 1e-3 / 128}
    for name, factor in factors.items():
        assert moved[name] == pytest.approx(plain[name] * factor, rel=1e-3)


@both
def test_the_command_reports_and_saves_them(method, tmp_path, capsys):
    model = tmp_path / "model.json"
    arguments = [
        "fit",
        str(reference.FIELDS),
        "--value",
        "rough",
        "--stderr",
        method,
        "--fix",
        "smoothness=0.8",
    ]
    assert main([*arguments, "--json", "-o", str(model)]) == 0
    printed, loaded = json.loads(capsys.readouterr().out), sn.load(model)
    assert list(printed["stderr"]) == ["mean", "scale", "sill"]
    assert loaded.stderr == printed["stderr"]
    assert np.sqrt(np.diag(printed["uncertainty"]["matrix"])) == pytest.approx(list(loaded.stderr.values()))
    assert np.prod(printed["intervals"]["scale"]) == pytest.approx(printed["params"]["scale"] ** 2)
    assert "±" in repr(loaded)


@both
def test_with_a_spline_they_are_said_to_be_conditional(method):
    fit = sn.fit(points(), stderr=method, trend="spline", trend_size=10, replicates=30)
    assert "conditional on the fitted trend" in repr(fit)


def kept_without_errors(data, cause, options, **asked):
    fit = sn.fit(data, **options, **asked)
    assert fit.stderr is None
    assert fit.params == pytest.approx(sn.fit(data, **options).params, rel=1e-3)
    assert any("no standard errors" in text and cause in text for text in fit.warnings)


def test_too_few_replicates_keep_the_estimates():
    kept_without_errors(points(), "4 replicates are too few for 4", {}, stderr="bootstrap", replicates=4)
    assert any(
        "Raise `replicates`" in text for text in sn.fit(points(), stderr="bootstrap", replicates=5).warnings
    )


@both
def test_a_singular_information_matrix_keeps_the_estimates(method):
    one_lag = grid_data(calibration.raster(40, fix=calibration.SHORT).values)
    fit = sn.fit(one_lag, neighbors=2, stderr=method)
    assert fit.stderr is None and fit.params["sill"] > 0
    assert any("singular" in text and "scale, smoothness" in text for text in fit.warnings)


@pytest.mark.parametrize("likelihood", ["marginal", "conditional"])
def test_parameters_that_outnumber_the_lags_get_no_errors_whatever_the_rounding(likelihood):
    for seed in range(12):
        field = fields.raster((40, 40), seed, smoothness=0.5 + seed % 2)
        options = {"neighbors": 2, "likelihood": likelihood, "stderr": "blocks"}
        assert sn.fit(field, **options).stderr is None
        assert sn.fit(field, fix={"smoothness": 1}, **options).stderr["scale"] > 0


def test_a_simulator_that_fails_at_the_estimate_keeps_it():
    options = {"covariance": "wendland", "fix": {"smoothness": 0.3}}
    kept_without_errors(points(), "cannot draw", options, stderr="bootstrap", simulator="spectral")


@both
def test_nothing_estimated_has_no_errors(method):
    kept_without_errors(points(), "fixed", {"fix": calibration.MATERN | {"scale": 5}}, stderr=method)


def test_the_calibration_script_resumes(tmp_path, capsys):
    arguments = ["conditional", "--fields", "2", "--folder", str(tmp_path)]
    calibration.main(arguments)
    table = capsys.readouterr().out
    calibration.main([*arguments, "--seconds", "0"])
    assert capsys.readouterr().out == table
    assert "| conditional | 2 | smoothness |" in table
