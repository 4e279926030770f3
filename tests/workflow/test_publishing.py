"""A map, its model and its report are one result, on a disk and on S3."""

import json
import os
import re
import uuid

import fsspec
import pytest

import snnpl_dask as sn
from snnpl_dask.errors import RunError
from snnpl_dask.io.storage import files, publishing
from snnpl_dask.report import page
from snnpl_dask.runtime import progress
from snnpl_dask.workflow import stages
from tests.support.inputs import as_frame, rough_field
from tests.support.servers import s3_site

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

TABLE = as_frame(rough_field()).sample(60, random_state=0)
QUICK = {"auto": False, "resolution": 0.5, "krige_neighbors": 8}


@pytest.fixture(scope="module")
def server():
    with s3_site() as site:
        fsspec.filesystem("s3").mkdir("maps")
        yield site


@pytest.fixture(params=["disk", "s3"])
def folder(request, tmp_path):
    if request.param == "s3":
        request.getfixturevalue("server")
    return str(tmp_path) if request.param == "disk" else f"s3://maps/{uuid.uuid4().hex}"


@pytest.fixture(autouse=True)
def short_report(monkeypatch):
    monkeypatch.setattr(page, "_page", lambda contents: json.dumps(contents.fit.params))


def make(output, factor=1, **options):
    return sn.map(TABLE.assign(temp=factor * TABLE.temp), output=output, **QUICK | options)


def contents(folder, drafts=False):
    fs, path = files.filesystem(folder)
    names = [name for name in fs.find(path) if drafts or ".partial/" not in name]
    return {name[len(path) + 1 :]: fs.cat_file(name) for name in names}


def write_together(folder, text):
    outputs = {name: f"{folder}/{name}" for name in ("model.json", "map.zarr", "map.tif")}
    with publishing.together(outputs) as drafts:
        for name, ending in [("model.json", ""), ("map.tif", ""), ("map.tif", ".aux.xml")]:
            with files.atomic_write(drafts[name] + ending) as file:
                file.write(text)
        for ending in ("/zarr.json", "/c/0", "/c/1"):
            with files.atomic_write(drafts["map.zarr"] + ending) as file:
                file.write(text)


OLD, NEW = b'"snnpl_old"', b'"snnpl_new"'


def test_a_map_that_fails_at_its_last_stage_changes_nothing(folder, monkeypatch):
    def fail(contents):
        raise RunError("On purpose.")

    options = {"local": "variance", "parameter_map": f"{folder}/local.tif"}
    make(f"{folder}/out.zarr", **options)
    earlier = contents(folder, drafts=True)
    assert {name.partition("/")[0] for name in earlier} == {
        "out.zarr",
        "out.model.json",
        "out.report.html",
        "local.tif",
    }
    monkeypatch.setattr(page, "_page", fail)
    with pytest.raises(RunError, match="On purpose"):
        make(f"{folder}/out.zarr", 2, **options)
    assert contents(folder, drafts=True) == earlier


def test_an_interrupted_map_changes_nothing_and_resumes(folder, tmp_path, caplog):
    def interrupt(stage, done, total):
        if stage == "Predicting" and done >= 3:
            raise KeyboardInterrupt

    make(f"{folder}/out.tif")
    earlier = contents(folder)
    with pytest.raises(KeyboardInterrupt), progress.listening(interrupt):
        make(f"{folder}/out.tif", 2, resolution=0.1)
    assert contents(folder) == earlier
    caplog.set_level("INFO")
    make(f"{folder}/out.tif", 2, resolution=0.1)
    assert int(re.search(r"Predicting: (\d+) of \d+ tiles were done", caplog.text)[1]) >= 2
    resumed = contents(folder, drafts=True)
    assert resumed.keys() == earlier.keys() and all(resumed[name] != earlier[name] for name in earlier)
    make(tmp_path / "calm.tif", 2, resolution=0.1)
    assert (tmp_path / "calm.tif").read_bytes() == resumed["out.tif"]


@pytest.mark.parametrize("rival", ["out.tif", "out.nc"])  # both have out.model.json
def test_a_second_run_is_refused_before_it_fits(folder, rival, monkeypatch):
    fit_data, fits = stages.fit_data, []

    def with_a_rival(*arguments):
        fits.append(arguments)
        with pytest.raises(RunError, match="Another run is writing"):
            make(f"{folder}/{rival}", 2)
        return fit_data(*arguments)

    monkeypatch.setattr(stages, "fit_data", with_a_rival)
    facts = make(f"{folder}/out.tif")
    assert len(fits) == 1 and sn.load(facts["model"]).params == facts["fit"]["params"]
    assert contents(folder, drafts=True).keys() == {"out.tif", "out.model.json", "out.report.html"}


def test_no_moment_shows_a_mix_and_an_interrupt_at_any_puts_the_earlier_files_back(tmp_path, monkeypatch):
    write_together(tmp_path, OLD)
    earlier, rename, moves = contents(tmp_path), os.rename, []

    def watched(source, target):
        rename(source, target)
        now = contents(tmp_path)
        assert len(set(now.values())) <= 1 and ("map.tif" not in now or now.keys() == earlier.keys())
        moves.append(source)
        if len(moves) == last:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "rename", watched)
    for last in range(1, 9):  # noqa: B007
        moves.clear()
        with pytest.raises(KeyboardInterrupt):
            write_together(tmp_path, NEW)
        assert contents(tmp_path, drafts=True) == earlier
    write_together(tmp_path, NEW)
    assert contents(tmp_path, drafts=True) == dict.fromkeys(earlier, NEW)


@pytest.mark.parametrize(("name", "times"), [("map.tif", 1), ("map.zarr/c/1", None)])
def test_a_copy_that_s3_refuses_leaves_no_mix_and_loses_nothing(server, name, times):
    folder = f"s3://maps/{uuid.uuid4().hex}"
    write_together(folder, OLD)
    earlier = contents(folder)
    server.fail(f"PUT /{folder[5:]}/{name}$", (403, "AccessDenied"), times)
    with pytest.raises(RunError, match="AccessDenied" if times else "AccessDenied.*could not be put back"):
        write_together(folder, NEW)
    server.fault = lambda *_: None
    if times:
        assert contents(folder) == earlier
    else:
        assert NEW not in contents(folder).values() and "map.tif" not in contents(folder)
        assert list(contents(folder, drafts=True).values()).count(OLD) >= len(earlier)
    write_together(folder, NEW)
    assert contents(folder, drafts=True) == dict.fromkeys(earlier, NEW)


def test_the_means_of_an_earlier_runs_zones_are_kept_with_a_warning(tmp_path):
    (tmp_path / "out.zones.csv").write_text("old")
    assert any(
        "out.zones.csv is from an earlier run" in each for each in make(tmp_path / "out.tif")["warnings"]
    )
    assert (tmp_path / "out.zones.csv").read_text() == "old"
