"""A run over every file or layer that matches."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import snnpl_dask as sn
from tests.support.inputs import as_labelled, rough_field, write_raster
from tests.support.pipelines import ran


def test_new_files_are_added_to_the_table_and_done_ones_skipped(project):
    rasters = [write_raster(project.folder / f"t{month}.tif", rough_field(seed=month)) for month in (1, 3)]
    project.run(input="t*.tif", fit={"stderr": "blocks"})
    rasters.insert(1, write_raster(project.folder / "t2.tif", rough_field(seed=2)))
    record = project.run()
    assert [ran(record, at) for at in range(3)] == [[], ["ingest", "fit"], []]
    table, fits = (
        pd.read_csv(project.out / "estimates.csv"),
        [sn.fit(each, stderr="blocks") for each in rasters],
    )
    assert table.name.tolist() == ["t1", "t2", "t3"]
    assert table.scale.tolist() == pytest.approx([fit.params["scale"] for fit in fits])
    assert table.sill_stderr.tolist() == pytest.approx([fit.stderr["sill"] for fit in fits])


def test_results_are_not_taken_for_new_inputs(project):
    project.run(input="./**/*.tif", predict={"fill": True, "krige_neighbors": 5})
    assert [analysis["name"] for analysis in project.run()["analyses"]] == ["field"]


def test_matching_steps_of_a_dimension(project):
    times = pd.to_datetime(["1998-12-31", "1999-01-31", "1999-02-28"])
    cube = xr.concat([as_labelled(rough_field(seed=seed)) for seed in range(3)], pd.Index(times, name="time"))
    cube.to_netcdf(project.folder / "cube.nc")
    record = project.run("--date", "1999-06-01", input="cube.nc", each={"time": "${date:%Y}-*"})
    assert [analysis["name"] for analysis in record["analyses"]] == ["1999-01-31", "1999-02-28"]
    assert record["analyses"][1]["params"] == pytest.approx(sn.fit(cube[2]).params)


def test_one_bad_layer_does_not_stop_the_others(project):
    write_raster(project.raster, np.stack([np.full((24, 32), np.nan), rough_field()]))
    project.write(each="band")
    assert project.command() == 2
    assert "1 of 2 analyses failed" in project.stderr
    assert pd.read_csv(project.out / "estimates.csv").outcome.tolist() == ["failed", "done"]


def test_labels_stay_inside_the_output_and_stay_text_in_the_table(project):
    def name_bands(file):
        file.descriptions = ("../up", "-1+1", "runs", "A", "a")

    write_raster(project.raster, np.stack([rough_field()] * 5), edit=name_bands)
    project.run(each="band")
    assert {path.parent.name for path in project.out.glob("*/model.json")} == {
        "up",
        "-1+1",
        "runs-2",
        "A",
        "a-2",
    }
    assert pd.read_csv(project.out / "estimates.csv").name[1] == "'-1+1"


def test_workers_give_up_their_copy_of_a_file_that_is_done(project, cluster):
    def copied():
        from snnpl_dask.io.storage import copies

        return [copy.path for copy in copies._copies.values() if "packed" in copy.path]

    packed = project.folder / "packed.nc.gz"
    as_labelled(rough_field()).to_netcdf(project.folder / "plain.nc")
    packed.write_bytes(gzip.compress((project.folder / "plain.nc").read_bytes()))
    sn.open(packed)
    assert any(cluster.run(copied).values())
    project.run(input="*.gz")
    assert not any(cluster.run(copied).values()) and not copied()
