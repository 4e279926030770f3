import json
import os
import pty
import shutil
import subprocess
import sys

import numpy as np
import pytest
import rasterio

import snnpl_dask as sn
from snnpl_dask.cli.main import main
from snnpl_dask.estimate import scoring
from tests.support.reference import FIELDS

ROUGH = [str(FIELDS), "--value", "rough"]


def test_the_command_prints_json_alone_and_writes_the_same_model(tmp_path, capsys):
    assert main(["fit", *ROUGH, "--fix", "smoothness=0.5", "--json", "-o", str(tmp_path / "m.json")]) == 0
    printed = json.loads(capsys.readouterr().out)
    expected = sn.fit(FIELDS, value="rough", fix={"smoothness": 0.5})
    assert printed["params"] == expected.params == sn.load(tmp_path / "m.json").params
    contract = {
        "coefficients": {},
        "stderr": None,
        "n": 2000,
        "pairs": 4000,
        "converged": True,
        "warnings": [],
    }
    assert contract.items() <= printed.items()
    assert (printed["loglik"], printed["distance_unit"]) == (expected.loglik, expected.distance_unit)


def test_a_terminal_gets_progress_and_a_summary():
    ours, theirs = pty.openpty()
    done = subprocess.run(
        [sys.executable, "-m", "snnpl_dask", "fit", *ROUGH], stdout=subprocess.PIPE, stderr=theirs, text=True
    )
    os.close(theirs)
    assert b"Reading [" in os.read(ours, 65536)
    os.close(ours)
    for word in ("smoothness", "Practical range", "n 2,000, pairs 4,000", "converged in"):
        assert word in done.stdout


def test_a_fit_that_does_not_converge_is_written_and_exits_1(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(scoring, "_MOST_STEPS", 1)
    assert main(["fit", str(FIELDS), "--value", "smooth", "-o", str(tmp_path / "m.json")]) == 1
    assert not sn.load(tmp_path / "m.json").converged
    assert "did not converge" in capsys.readouterr().err


def refusal(capsys, *arguments):
    assert main(["fit", *map(str, arguments)]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("snnpl: error:"), "Traceback" in err) == ("", 1, False)
    return err


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--neighbors 2000", "too few for 2000 neighbours"),
        ("--neighbors " + "9" * 400, "neighbors must be"),
        ("--neighbors 0", "neighbors must be"),
        ("--pairs-per-obs 11", "above the 10 neighbours"),
        ("--pairs-per-obs 0.0001", "too few for 4 parameters"),
        ("--fraction 1.5", "out of range"),
        ("--fraction 0.5 --pairs-per-obs 1", "not both"),
        ("--fix scale=-1", "scale = -1 is out of range"),
        ("--fix smoothness=nan", "finite number"),
        ("--start sill=0", "sill = 0 is out of range"),
        ("--fix scale", "NAME=V"),
        ("--fix scale=far", "needs a number"),
        ("--fix smoothnes=1", "Did you mean 'smoothness'"),
        ("--fix nugget=1 --nugget", "both fixed and estimated"),
        ("--neighbours 5", "Did you mean '--neighbors'"),
        ("--thinning fixd", "Did you mean 'fixed'"),
        ("--lag-power 1", "--thinning bernoulli"),
        ("--distance chordal", "longitude and latitude"),
        ("--anisotropic --evaluation condensed", "--anisotropic"),
        ("--covariance wendland --fix smoothness=3", "smoothness + 1.5"),
        ("--marginal tukey-h --fix tail=0.5", "out of range"),
        ("--bbox -9e3 -9e3 -8e3 -8e3", "no valid observation"),
    ],
)
def test_bad_usage_names_its_cause(options, cause, capsys):
    assert cause in refusal(capsys, *ROUGH, *options.split())


def write_raster(path, array):
    shape = {"height": array.shape[0], "width": array.shape[1], "count": 1, "dtype": "float64"}
    with rasterio.open(path, "w", transform=rasterio.Affine(2, 0, 0, 0, -2, 0), **shape) as raster:
        raster.write(array, 1)
    return path


def test_bad_files_name_their_cause(tmp_path, capsys):
    assert "does not exist" in refusal(capsys, tmp_path / "absent.tif")
    (tmp_path / "none.csv").touch()
    assert "is empty" in refusal(capsys, tmp_path / "none.csv")
    whole = write_raster(tmp_path / "cut.tif", np.random.default_rng(0).random((80, 80)))
    whole.write_bytes(whole.read_bytes()[:20_000])
    assert "truncated" in refusal(capsys, whole)
    assert "no valid" in refusal(capsys, write_raster(tmp_path / "a.tif", np.full((9, 9), np.nan)))
    assert "are constant" in refusal(capsys, write_raster(tmp_path / "b.tif", np.full((9, 9), 0.1)))
    (tmp_path / "c.csv").write_text("x,y,z\n1,2,3\ninf,2,4\n")
    assert "finite" in refusal(capsys, tmp_path / "c.csv")


def test_the_model_never_overwrites_its_input(tmp_path, capsys):
    copy = shutil.copy(FIELDS, tmp_path)
    assert "overwrite" in refusal(capsys, copy, "--value", "rough", "-o", copy)
    assert (tmp_path / "fields.csv").read_bytes() == FIELDS.read_bytes()


@pytest.mark.parametrize(
    "arguments",
    [
        "map a.csv --value zinc --value om -o a.tif",
        "fit a.csv -o a.json --output b.json",
        "predict a.json --data a.csv --data b.csv -o a.tif",
        "info a.csv --bbox 0 0 1 1 --bbox 0 0 2 2",
    ],
)
def test_an_option_that_takes_one_value_refuses_two(arguments, capsys):
    assert main(arguments.split()) == 2
    assert "takes one value, but was given twice" in capsys.readouterr().err
