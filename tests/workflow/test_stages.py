import json
import os
import re

import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil

import snnpl_dask as sn
from tests.support.inputs import as_frame, rough_field, write_raster
from tests.support.pipelines import PREDICTING, ran

SPLINE = {"trend": "spline", "trend_size": 12}


def flat(scores):
    return np.hstack([scores[name] for name in sorted(scores)])


@pytest.mark.parametrize("fit", [SPLINE, {"trend": "linear", "fix": {"smoothness": 1}}])
def test_results_equal_those_of_the_functions(project, fit):
    reading = {
        "covariate": [str(write_raster(project.folder / "height.tif", np.nan_to_num(rough_field(seed=3))))]
    }
    (analysis,) = project.run(open=reading, fit=fit, **PREDICTING)["analyses"]
    data = sn.open(project.raster, **reading)
    expected = sn.fit(data, **fit)
    assert analysis["params"] == pytest.approx(expected.params, rel=1e-6)
    assert analysis["coefficients"] == pytest.approx(expected.coefficients, rel=1e-6)
    scores = sn.validate(data, **fit, **PREDICTING["validate"])["scores"]
    assert flat(analysis["scores"]) == pytest.approx(flat(scores), rel=1e-6)
    with rasterio.open(project.out / "prediction.tif") as file:
        for model in (expected, project.out / "model.json"):
            np.testing.assert_allclose(
                file.read(1), sn.predict(model, **PREDICTING["predict"]).prediction, rtol=1e-6
            )


def test_only_what_a_change_affects_runs_again(project):
    keys = {"fit": SPLINE, **PREDICTING}
    assert ran(project.run(**keys)) == ["ingest", "trend", "fit", "validate", "predict"]
    assert ran(project.run()) == []
    keys["predict"] = {"fill": True, "krige_neighbors": 5}
    assert ran(project.run(**keys)) == ["predict"]
    keys["fit"] = SPLINE | {"neighbors": 6}
    assert ran(project.run(**keys)) == ["fit", "validate", "predict"]
    (project.out / "validation.json").unlink()
    (project.out / "model.json").write_text("{")
    assert ran(project.run()) == ["fit", "validate"]
    os.utime(project.raster, (1, 1))
    assert ran(project.run()) == ["ingest"]
    write_raster(project.raster, rough_field(seed=1))
    assert len(ran(project.run())) == 5
    assert len(ran(project.run("--force"))) == 5
    (project.out / "stages.json").write_text("[")
    assert len(ran(project.run())) == 5


def test_masks_answers_and_local_models_are_noticed(project):
    write_raster(project.folder / "land.tif", rough_field())
    keys = {"fit": {}, "predict": {"resolution": 0.5, "mask": "land.tif", "krige_neighbors": 5}}
    project.run(**keys)
    write_raster(project.folder / "land.tif", rough_field()[::-1])
    assert ran(project.run()) == ["predict"]
    for change in ({"quantile": [0.1, 0.9]}, {"noise_free": True}, {"max_distance": "30km"}):
        keys["predict"] |= change
        assert ran(project.run(**keys)) == ["predict"]
    for change in ({"kriging": "ordinary"}, {"local": "variance"}):
        keys["fit"] |= change
        assert ran(project.run(**keys)) == ["fit", "predict"]
    keys["fit"]["parameter_map"] = "local.tif"
    assert ran(project.run(**keys)) == ["parameters"] and (project.out / "local.tif").exists()
    project.write(fit=keys["fit"] | {"parameter_map": "../local.tif"})
    assert project.command() == 2 and "parameter_map" in project.stderr


def test_a_changed_covariate_is_fitted_again(project):
    write_raster(project.folder / "height.tif", rough_field(seed=3))
    first = project.run(open={"covariate": "height.tif"})["analyses"][0]["coefficients"]["height"]
    write_raster(project.folder / "height.tif", 2 * rough_field(seed=3))
    assert project.run()["analyses"][0]["coefficients"]["height"] == pytest.approx(first / 2, rel=1e-4)


@pytest.mark.parametrize("targets", [{"at": "sites.csv"}, {"like": "field.tif"}])
def test_targets_that_lack_a_covariate_are_refused_before_the_fit(project, targets):
    table = pd.DataFrame(np.random.default_rng(0).random((200, 4)), columns=["x", "y", "value", "height"])
    table.to_csv(project.folder / "table.csv", index=False)
    table[["x", "y"]].to_csv(project.folder / "sites.csv", index=False)
    project.write(input="table.csv", open={"covariate": "height"}, predict=targets)
    assert project.command() == 2
    assert "'height' is missing at the targets" in project.stderr
    assert not (project.out / "model.json").exists()
    record = project.run(input="table.csv", open={"covariate": "height"}, predict={"at": "table.csv"})
    assert ran(record) == ["fit", "predict"]


def test_a_change_behind_a_vrt_is_noticed(project):
    rasterio.shutil.copy(project.raster, project.folder / "view.vrt", driver="VRT")
    project.run(input="view.vrt")
    assert ran(project.run()) == []
    write_raster(project.raster, rough_field(seed=1))
    assert project.run()["analyses"][0]["params"] == pytest.approx(sn.fit(project.raster).params)


def test_a_store_is_read_where_it_is_and_a_list_is_a_mosaic(project):
    expected = sn.fit(project.raster).params
    sn.ingest(project.raster, project.folder / "a.zarr")
    record = project.run(input="a.zarr")
    assert (ran(record), record["analyses"][0]["params"]) == (["fit"], pytest.approx(expected))
    for name, part in zip("ab", (slice(300), slice(300, None)), strict=True):
        as_frame(rough_field())[part].to_csv(project.folder / f"{name}.csv", index=False)
    assert project.run(input=["a.csv", "b.csv"])["analyses"][0]["params"] == pytest.approx(expected, rel=1e-6)


def test_test_data_and_targets_are_read_as_the_input_was(project):
    frame = as_frame(rough_field()).set_axis(["p", "q", "r"], axis=1).assign(other=1.0)
    frame[::2].to_csv(project.folder / "a.csv", index=False)
    frame[1::2].to_csv(project.folder / "b.csv", index=False)
    columns = {"x": "p", "y": "q", "value": "r"}
    record = project.run(
        input="a.csv", open=columns, validate={"test": "b.csv"}, predict={"at": "b.csv"}, report=True
    )
    table = pd.read_csv(project.out / "prediction.csv")
    assert record["analyses"][0]["scores"]["mae"] == pytest.approx((table.prediction - table.r).abs().mean())
    assert 'alt="Prediction"' in (project.out / "report.html").read_text()
    assert ran(project.run()) == []


def test_each_run_leaves_a_record_and_a_timestamped_log(project):
    printed = project.run("--date", "2031-02-03", fit={"neighbors": 7})
    assert project.records() == [printed]
    assert (printed["outcome"], printed["date"], printed["settings"]["fit"]) == (
        "done",
        "2031-02-03",
        {"neighbors": 7},
    )
    assert printed["versions"]["numpy"] == np.__version__
    assert list(printed["analyses"][0]["inputs"]) == [str(project.raster)]
    assert all(re.match(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\dZ \w", line) for line in project.stderr.splitlines())
    assert "field: fit done in" in project.stderr
    write_raster(project.raster, np.ones((9, 9)))
    assert project.command() == 2
    assert (project.records()[1]["outcome"], "constant" in project.records()[1]["error"]) == ("failed", True)


def test_stages_from_a_newer_release_are_refused(project):
    project.run()
    (project.out / "stages.json").write_text(json.dumps({"format_version": 2}))
    assert project.command() == 2
    assert "newer release" in project.stderr


def test_on_a_cluster(project, two_workers):
    keys = {"open": {"tile_size": 200}, "fit": SPLINE, "report": True, **PREDICTING}
    remote = project.run("--scheduler", two_workers.scheduler_address, **keys)["analyses"][0]
    expected = sn.validate(project.raster, **SPLINE, **PREDICTING["validate"])["scores"]
    assert (flat(remote["scores"]), remote["stages"]["report"]["status"]) == (
        pytest.approx(flat(expected), rel=1e-6),
        "ran",
    )
