import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import snnpl_dask as sn
from snnpl_dask.io.loading.targets import targets_like
from snnpl_dask.workflow.pipeline_file import read_plan
from snnpl_dask.workflow.syntax import expand
from tests.support.inputs import rough_field, write_raster
from tests.support.pipelines import ran

ROOT = Path(__file__).resolve().parents[2]
HEAD = "version: 1\ninput: field.tif\noutput: out\n"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEAD + "valdate: true", "Did you mean 'validate'"),
        (HEAD + "predict: {fill: true, krige_neighbours: 9}", "Did you mean 'krige_neighbors'"),
        (HEAD + "fit: {fix: {scael: 2}}", "Did you mean 'scale'"),
        (HEAD + "fit: {trend: splin}", "Did you mean 'spline'"),
        (HEAD + "fit: {covariate: height}", "belongs under `open`"),
        (HEAD + "trend: spline", "belongs under `fit`"),
        (HEAD + "fit: [neighbors]", "`key: value` lines"),
        (HEAD + "fit: {neighbors: 5}\nfit: {seed: 1}", "line 5 is not valid YAML: 'fit' is given twice"),
        (HEAD + "fit: {neighbors: 5, pairs_per_obs: 6}", "above"),
        (HEAD + "validate: {holdout: 10}", "out of range"),
        (HEAD + "validate: {test: absent.csv}", "absent.csv does not exist"),
        (HEAD + "open: {covariate: absent.tif}", "absent.tif does not exist"),
        (HEAD + "predict: {fill: true, like: field.tif}", "exactly one"),
        (HEAD + "predict: {fill: true, output: ../field.tif}", "inside the output folder"),
        (HEAD + "predict: {fill: true, output: data.zarr}", "a new name"),
        (HEAD + "cluster: {workers: 0}", "`workers` must be"),
        (HEAD + "each: time", "Unknown dimension 'time'"),
        (HEAD + "each: {band: x*}", "No band"),
        (HEAD + "each: band\nopen: {band: 1}", "Drop one"),
        (HEAD + "fit: !!python/name:os.getcwd", "not valid YAML"),
        (HEAD.replace("1", "2") + "novel: true", "Upgrade"),
        (HEAD.replace("version: 1\n", ""), "version: 1"),
        (HEAD.replace("output: out\n", ""), "`output` needs a value"),
        (HEAD.replace("field", "${SNNPL_UNSET}"), "SNNPL_UNSET is not set"),
        (HEAD.replace("field", "${date"), "A placeholder is"),
        (HEAD.replace("field", "none*"), "No file matches"),
        (HEAD.replace("field", "*"), "quote a value"),
        (HEAD.replace(": out", ": ."), "a folder of its own"),
        (HEAD.replace(": out", ": field.tif"), "a folder of its own"),
        ("", "starts with `version: 1`"),
        ("\0\1", "not YAML text"),
    ],
)
def test_a_bad_file_is_refused_before_any_work(project, text, cause):
    project.file.write_text(text)
    assert project.command() == 2
    assert cause in project.stderr
    assert sorted(path.name for path in project.folder.iterdir()) == ["field.tif", "pipeline.yaml"]


def test_placeholders(monkeypatch):
    monkeypatch.setenv("PLACE", "a${date}")
    text = "${PLACE}/${SNNPL_UNSET:-b}/${date}/${date:%Y%m}/$${PLACE}/$x"
    assert expand(text, datetime.date(2031, 2, 3)) == "a${date}/b/2031-02-03/203102/${PLACE}/$x"


def test_names_stay_text_and_numbers_are_numbers(project):
    project.file.write_text(
        HEAD + "open: {value: no, sample: 2.5e6, select: {t: 1999-01-31, m: 07}, covariate: mg/kg}"
    )
    read = read_plan(project.file).read
    assert (read.value, read.sample, read.covariate) == ("no", 2_500_000, ("mg/kg",))
    assert read.select == {"t": "1999-01-31", "m": "07"}


def test_version_1_keeps_running(project, monkeypatch):
    def name_bands(file):
        file.descriptions = ("june", "may")

    write_raster(
        project.folder / "layers-2031.tif", np.stack([rough_field(seed=1), rough_field()]), edit=name_bands
    )
    write_raster(project.folder / "height.tif", np.nan_to_num(rough_field(seed=5)))
    project.file.write_text((ROOT / "tests/fixtures/pipeline-v1.yaml").read_text())
    monkeypatch.setenv("PIPELINE_DATA", str(project.folder))
    record = project.run("--date", "2031-02-03")
    assert ran(record) == ["ingest", "trend", "fit", "validate", "predict", "report"]
    results = project.folder / "results/2031-02-03"
    table = pd.read_csv(results / "estimates.csv")
    assert table[["name", "n", "smoothness"]].values.tolist() == [["layers-2031-june", 500, 0.5]]
    assert table.coefficient_height[0] == pytest.approx(
        sn.load(results / "layers-2031-june/model.json").coefficients["height"]
    )
    assert "Layers of 2031: layers-2031-june" in (results / "layers-2031-june/report.html").read_text()


def test_the_worldclim_file_holds_the_papers_design():
    plan = read_plan(ROOT / "pipelines/worldclim-july.yaml")
    assert (plan.read.bbox, plan.read.sample) == ((-125, 30, -100, 50), 2_500_000)
    assert (plan.fit.distance, plan.fit.trend, plan.fit.trend_size) == ("equirectangular", "spline", 500)
    assert (plan.validate.holdout, plan.validate.krige_neighbors) == (0.1, 150)
    assert targets_like(plan.predict.like).grid.transform == pytest.approx((1 / 24, 0, -125, 0, -1 / 24, 50))


@pytest.mark.parametrize(
    ("text", "day"),
    [
        ("${date-1m}", "2032-02-29"),
        ("${date-3m:%Y%m}", "203112"),
        ("${date+1d}", "2032-04-01"),
        ("${date-1y:%Y}", "2031"),
    ],
)
def test_a_date_can_be_shifted(text, day):
    assert expand(text, datetime.date(2032, 3, 31)) == day


def test_the_scheduled_pipeline_takes_december_in_january(monkeypatch):
    monkeypatch.setenv("DATA", "/data")
    for month, year in ((1, 2030), (2, 2031)):
        plan = read_plan(ROOT / "deploy/base/pipeline.yaml", datetime.date(2031, month, 5))
        assert (plan.inputs, plan.output) == ((f"/data/in/tavg-{year}*.tif",), f"/data/out/{year}")


def test_a_switch_may_be_in_capitals(project):
    project.file.write_text(HEAD + "fit: {nugget: FALSE, anisotropic: TRUE}")
    settings = read_plan(project.file).settings
    assert settings["fit"] == {"nugget": False, "anisotropic": True}
