"""A driver that is stopped part-way, and two that write one output."""

import json
import re
import signal
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import snnpl_dask as sn
from snnpl_dask.cli.main import main
from snnpl_dask.errors import InputError
from snnpl_dask.io.storage import journal
from snnpl_dask.runtime import progress
from tests.support.processes import DONE_FIRST, sort_on_disk, stopped


def stop(stage, name, command):
    status, errors = stopped(stage, name, *command, "--workers", 2)
    if name == "SIGKILL":
        assert status == -signal.SIGKILL
    else:
        assert (status, errors) == (1, "snnpl: error: Interrupted. Run the same command again to go on.\n")


def rerun(command, capsys):
    assert main([*map(str, command), "--json"]) == 0
    output, errors = capsys.readouterr()
    return json.loads(output), errors


@pytest.mark.parametrize(("source", "name"), [("grid.tif", "SIGKILL"), ("points.parquet", "SIGTERM")])
def test_ingest_goes_on(inputs, tmp_path, capsys, monkeypatch, source, name):
    store, checksum = tmp_path / "store.zarr", sn.open(inputs / source).summary.checksum
    command = ["ingest", inputs / source, "-o", store, "--tile-size", 400]
    stop("Writing tiles", name, command)
    for unfinished in (store, *tmp_path.glob("*.partial"), *tmp_path.glob("*.partial/*/store")):
        with pytest.raises(InputError):
            sn.open(unfinished)
    sort_on_disk(monkeypatch.setattr)
    assert rerun(command, capsys)[0]["resumed"] >= DONE_FIRST
    assert sn.open(store).summary.checksum == checksum
    assert list(tmp_path.iterdir()) == [store]


@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_a_fit_goes_on(inputs, tmp_path, capsys, monkeypatch, name):
    command, calm = (
        ["fit", inputs / "grid.zarr", "-o", tmp_path / "model.json"],
        sn.load(inputs / "model.json"),
    )
    stop("Finding neighbours", name, command)
    assert not (tmp_path / "model.json").exists()
    totals = {}
    monkeypatch.setattr(progress, "report", lambda stage, done, total=0: totals.update({stage: total}))
    fit, errors = rerun(command, capsys)
    done, tiles = map(int, re.search(r"(\d+) of (\d+) tiles were done", errors).groups())
    assert done >= DONE_FIRST and totals["Finding neighbours"] == tiles - done
    assert (fit["params"], fit["loglik"], fit["pairs"]) == (calm.params, calm.loglik, calm.pairs)
    assert list(tmp_path.iterdir()) == [tmp_path / "model.json"]


@pytest.mark.parametrize("change", ["options", "data", "damage"])
def test_saved_tiles_are_not_used_after_a_change(inputs, tmp_path, monkeypatch, change):
    def interrupt(stage, done, total):
        if stage == "Finding neighbours" and done > 5:
            raise KeyboardInterrupt

    coords = np.random.default_rng(0).uniform(0, 50, (3000, 2))
    values = np.sin(coords / 4).sum(axis=1) + np.random.default_rng(1).normal(0, 0.1, 3000)
    data, output = sn.from_arrays(coords, values, tile_size=200), tmp_path / "model.json"
    with pytest.raises(KeyboardInterrupt), journal.keeping(output), progress.listening(interrupt):
        sn.fit(data)
    pages = list(tmp_path.glob("*.partial/*.npz"))
    assert pages
    if change == "data":
        data = sn.from_arrays(coords, values[::-1], tile_size=200)
    for page in pages if change == "damage" else []:
        page.write_bytes(page.read_bytes()[:200] + bytes(200) + page.read_bytes()[400:])
    options = {"seed": int(change == "options")}
    with journal.keeping(output):
        fit = sn.fit(data, **options)
    assert fit.loglik == sn.fit(data, **options).loglik


def test_prediction_goes_on(inputs, tmp_path, capsys, monkeypatch):
    output, model, like = tmp_path / "map.zarr", inputs / "model.json", inputs / "grid.tif"
    command = ["predict", model, "--like", like, "-o", output, "--krige-neighbors", 8, "--tile-size", 400]
    stop("Predicting", "SIGKILL", command)
    assert not output.exists()
    finished = {path.stat().st_mtime_ns for path in tmp_path.glob("*.partial/*/store/variance/c/*/*")}
    rerun(command, capsys)
    assert len(finished & {path.stat().st_mtime_ns for path in output.glob("variance/c/*/*")}) >= 2
    calm = sn.predict(model, like=like, krige_neighbors=8, tile_size=400)
    assert (xr.open_zarr(output).prediction.values == calm.prediction.values).all()


def test_a_second_run_at_one_output_is_turned_away(inputs, tmp_path):
    store, rivals = tmp_path / "store.zarr", []

    def rival(stage, done, total):
        if (stage, done) == ("Writing tiles", DONE_FIRST):
            command = [sys.executable, "-m", "snnpl_dask", "ingest", inputs / "points.parquet", "-o", store]
            rivals.append(subprocess.run(command, capture_output=True, text=True))

    with progress.listening(rival):
        sn.ingest(inputs / "grid.tif", store, tile_size=400)
    assert rivals[0].returncode == 1 and "Another run is writing" in rivals[0].stderr
    assert sn.open(store).summary.checksum == sn.open(inputs / "grid.tif").summary.checksum
