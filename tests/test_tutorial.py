"""Runs the blocks of docs/tutorial.md in order, and checks what it says about them."""

import contextlib
import io
import json
import re
import runpy
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pytest
import rasterio

import snnpl_dask as sn
from snnpl_dask.cli.main import main
from snnpl_dask.demo import TRUTH

TUTORIAL = Path(__file__).resolve().parents[1] / "docs" / "tutorial.md"


@pytest.fixture(scope="module")
def followed(tmp_path_factory):
    """The folder, what each command printed, and the variables of the Python block."""
    folder, printed = tmp_path_factory.mktemp("tutorial"), {}
    with contextlib.chdir(folder):
        for language, block in re.findall(
            r"```(\w+)\n(.*?)```", TUTORIAL.read_text(encoding="utf-8"), re.DOTALL
        ):
            if language == "sh":
                printed |= dict(map(run_line, block.splitlines()))
            else:
                Path({"yaml": "analysis.yaml", "python": "example.py"}[language]).write_text(block)
        variables = runpy.run_path("example.py")
    return folder, printed, variables


def run_line(line):
    program, *arguments = shlex.split(line)
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert (main(arguments) if program == "snnpl" else subprocess.call([program, *arguments])) == 0, line
    return arguments[0], output.getvalue()


def test_the_demo_prints_the_truth_beside_the_estimate_and_names_the_report(followed):
    folder, printed, _ = followed
    for name, truth in TRUTH.items():
        shown, estimate = re.search(rf"{name}\D+(\S+) +(\S+)", printed["demo"]).groups()
        assert (float(shown), float(estimate)) == (truth, pytest.approx(truth, rel=0.15))
    assert f"Report: {folder}/snnpl-demo/demo-results/report.html\n" in printed["demo"]


def test_the_command_that_the_demo_shows_makes_its_map_and_report(followed):
    folder, printed, _ = followed
    made = dict(re.findall(r"^(Map|Report): +(\S+)", printed["demo"], re.MULTILINE))
    assert made["Report"] == f"{folder}/snnpl-demo/stations.report.html"
    with rasterio.open(made["Map"]) as first:
        expected = first.read()
    assert np.isfinite(expected).all()
    for address in made.values():
        Path(address).unlink()
    run_line(re.search(r"^\$ (snnpl map .*)", printed["demo"], re.MULTILINE)[1])
    with rasterio.open(made["Map"]) as second:
        np.testing.assert_allclose(second.read(), expected, rtol=1e-5)
    assert Path(made["Report"]).exists()


@pytest.mark.parametrize("page", ["README.md", "docs/maps.md"])
def test_the_first_examples_run_on_what_the_demo_leaves(followed, page):
    text = (TUTORIAL.parents[1] / page).read_text(encoding="utf-8")
    (command,) = re.findall(r"^snnpl map .*", text, re.MULTILINE)
    with contextlib.chdir(followed[0]):
        assert "Its intervals can be believed" in run_line(command)[1]
        exec(text.split("```python")[1].split("```")[0], {})


def test_the_figures_in_the_text(followed):
    folder, _, _ = followed
    fit = sn.load(folder / "model.json")
    assert all(low < TRUTH[name] < high for name, (low, high) in fit.intervals.items())
    assert (fit.params["sill"], fit.practical_range) == pytest.approx((2.4, 3000), rel=0.1)
    scores = json.loads((folder / "results/validation.json").read_text())["scores"]
    assert (scores["rmse"], scores["coverage"]) == pytest.approx((0.22, 0.95), abs=0.01)


def test_every_route_gives_the_same_filled_map(followed):
    folder, _, variables = followed
    with rasterio.open(folder / "field.tif") as source, rasterio.open(folder / "map.tif") as result:
        values, (prediction, variance) = source.read(1), result.read()
    gaps = np.isnan(values)
    assert gaps.any()
    assert (variance[gaps] > 0).all()
    np.testing.assert_array_equal(prediction[~gaps], values[~gaps])
    np.testing.assert_allclose(variables["filled"].prediction, prediction, rtol=1e-5)
    with rasterio.open(folder / "results/prediction.tif") as piped:
        np.testing.assert_allclose(piped.read(1), prediction, rtol=1e-5)
