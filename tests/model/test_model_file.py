import json
from pathlib import Path

import numpy as np
import pytest

import snnpl_dask as sn
from snnpl_dask.data.points import Points
from tests.support.reference import FIELDS

FIXTURES = Path(__file__).resolve().parents[1] / "fixtures"
PLACES = Points.of(np.array([[10.0, 20.0], [77.0, 3.0]]), covariates=np.array([[300.0], [800.0]]))


@pytest.mark.parametrize(
    "options",
    [
        {"trend": "spline", "trend_size": 12},
        {"trend": "linear", "anisotropic": True},
        {"covariance": "nested", "marginal": "tukey-h"},
    ],
)
def test_a_model_comes_back_whole(options, tmp_path):
    fit = sn.fit(FIELDS, value="sloped", covariate=["height"], **options)
    fit.save(tmp_path / "model.json")
    loaded = sn.load(tmp_path / "model.json")
    assert (loaded.to_dict(), loaded.data, repr(loaded)) == (fit.to_dict(), fit.data, repr(fit))
    assert loaded.model.metric == fit.model.metric
    np.testing.assert_array_equal(loaded.model.mean_at(PLACES), fit.model.mean_at(PLACES))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:200], "truncated"),
        (lambda text: "[1, 2]", "not a model file"),
        (lambda text: json.dumps(json.loads(text) | {"format_version": 99}), "newer release"),
        (lambda text: text.replace('"loglik"', '"other"'), "lacks 'loglik'"),
        (lambda text: text.replace('"sill": ', '"sill": -'), "out of range"),
    ],
)
def test_a_damaged_file_names_its_cause(damage, cause, tmp_path):
    path = tmp_path / "model.json"
    sn.fit(FIELDS, value="rough").save(path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(sn.InputError, match=cause):
        sn.load(path)


@pytest.mark.parametrize(
    ("name", "means"),
    [
        ("spline", [22.970627236545276, 19.757501094021617]),
        ("plane", [22.772238690083082, 19.726185010908026]),
    ],
)
def test_files_of_version_1_open_whole(name, means):
    path = FIXTURES / "model-v1" / f"{name}.json"
    fit, stored = sn.load(path), json.loads(path.read_text())
    for key in (
        "params",
        "coefficients",
        "stderr",
        "uncertainty",
        "loglik",
        "n",
        "pairs",
        "warnings",
        "trend",
    ):
        assert fit.to_dict()[key] == stored[key]
    np.testing.assert_allclose(fit.model.mean_at(PLACES), means, rtol=1e-10)
    assert fit.data.checksum == sn.open(FIELDS, **fit.data.origin["options"]).summary.checksum
