"""The observations that go with a model: its own, others, and those that an earlier release read differently."""

import json

import numpy as np
import pandas as pd
import pytest
from rasterio import Affine

import snnpl_dask as sn
from snnpl_dask.observations.of_model import data_for
from tests.support.inputs import as_frame, rough_field, write_raster

FIELD = rough_field()
READING = {"value": "temp", "error": "sd", "covariate": "use", "categorical": "soil", "select": {"day": 1}}


@pytest.fixture(scope="module")
def survey():
    frame, random = as_frame(FIELD)[::3], np.random.default_rng(0)
    n = len(frame)
    return frame.assign(
        sd=random.uniform(0.1, 1, n),
        use=random.choice(["arable", "forest", "meadow"], n),
        soil=random.integers(1, 3, n),
        day=random.integers(1, 3, n),
    )


@pytest.fixture(scope="module")
def model(survey, tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    survey.to_csv(folder / "a.csv", index=False)
    sn.fit(folder / "a.csv", **READING).save(folder / "model.json")
    return sn.load(folder / "model.json")


def test_a_model_reopens_its_rows_errors_and_categories(model, survey):
    data = data_for(model)
    assert (data.n, data.source.attribute_names) == ((survey.day == 1).sum(), ("error",))
    assert list(model.coefficients) == ["use=forest", "use=meadow", "soil=2"]


@pytest.mark.parametrize("form", ["frame", "open", "store"])
def test_other_data_may_lack_the_errors_and_some_levels(form, model, survey, tmp_path):
    other = rows = survey[(survey.use == "meadow") & (survey.day == 1)].drop(columns="sd")
    options = {"value": "temp", "covariate": "use", "categorical": "soil"}
    if form == "store":
        sn.ingest(rows, other := tmp_path / "a.zarr", **options)
    data = data_for(model, sn.open(rows, **options) if form == "open" else other)
    assert data.source.covariate_names == ("use=forest", "use=meadow", "soil=2")
    assert data.summary.mean[1:] == pytest.approx([0, 1, (rows.soil == 2).mean()])
    assert "lack the model's measurement errors (sd)" in data.warnings[-1]


def test_a_level_that_the_fit_never_saw_is_refused(model, survey):
    strange = survey.assign(use="swamp")
    for arguments in ({"data": strange, "at": survey}, {"at": strange}):
        with pytest.raises(sn.InputError, match=r"'swamp' of 'use'.* never seen"):
            sn.predict(model, **arguments)


def test_a_pipeline_reads_as_a_fit_does(model, survey, tmp_path):
    survey.to_csv(tmp_path / "a.csv", index=False)
    pipeline = {"version": 1, "input": "a.csv", "output": "out", "open": READING, "report": False}
    (tmp_path / "p.yaml").write_text(json.dumps(pipeline | {"predict": {"at": "a.csv", "output": "p.csv"}}))
    sn.run(tmp_path / "p.yaml")
    predicted = pd.read_csv(tmp_path / "out/p.csv")
    np.testing.assert_allclose(predicted.prediction, sn.predict(model, at=survey).prediction, rtol=1e-6)


def as_earlier_release(fit, path, options=None, **record):
    """The model file without what the first release did not record, and with what that release read."""
    fit.save(path)
    content = json.loads(path.read_text())
    first = ("origin", "checksum", "crs", "geographic", "bounds", "name", "value_unit", "covariate_rasters")
    content["data"] = {name: content["data"][name] for name in first} | record
    if options is not None:
        content["data"]["origin"]["options"] = options
    path.write_text(json.dumps(content))
    return path


def test_an_earlier_model_predicts_when_only_the_crs_was_misnamed(tmp_path):
    transform, crs = Affine(100, 0, 5e5, 0, -100, 5.5e6), "+proj=utm +zone=33 +ellps=intl"
    path = write_raster(tmp_path / "a.tif", FIELD, transform, crs)
    fit = sn.fit(path)
    earlier = as_earlier_release(fit, tmp_path / "model.json", crs="EPSG:23033")
    expected = sn.predict(fit, fill=True).prediction
    np.testing.assert_array_equal(sn.predict(earlier, fill=True).prediction, expected)
    sn.predict(earlier, write_raster(tmp_path / "b.tif", FIELD + 1, transform, crs), fill=True)
    with pytest.raises(sn.InputError, match="fitted in EPSG:23033"):
        sn.predict(earlier, write_raster(tmp_path / "c.tif", FIELD + 1, transform, "EPSG:32632"), fill=True)


def test_an_earlier_model_keeps_the_value_that_was_then_the_only_choice(tmp_path):
    as_frame(FIELD).assign(As="<0.5").to_csv(tmp_path / "a.csv", index=False)
    earlier = as_earlier_release(sn.fit(tmp_path / "a.csv", value="temp"), tmp_path / "model.json", {})
    assert data_for(sn.load(earlier)).source.name == "temp"


def test_an_earlier_model_of_misread_data_says_what_differs(tmp_path):
    frame = as_frame(FIELD).set_axis(["x", "y", "z"], axis=1)
    frame.loc[0, ["x", "y"]] = -9999
    frame.to_csv(tmp_path / "a.csv", index=False)
    fit = sn.fit(tmp_path / "a.csv")
    with pytest.raises(sn.InputError, match=r"earlier release .* gave 753 observations, and now gives 752"):
        data_for(sn.load(as_earlier_release(fit, tmp_path / "model.json", {"nodata": -9999})))
    with pytest.raises(sn.InputError, match="were taken as planar, and are now longitude and latitude"):
        frame[1:].to_csv(tmp_path / "a.csv", index=False)
        data_for(
            sn.load(as_earlier_release(sn.fit(tmp_path / "a.csv"), tmp_path / "model.json", {"crs": "4326"}))
        )
