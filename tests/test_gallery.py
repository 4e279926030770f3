"""Runs the blocks of each page of docs/gallery in order, and compares its map with the truth that it made."""

import re
import shlex
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import shapely

from snnpl_dask.cli.main import main

GALLERY = Path(__file__).resolve().parents[1] / "docs" / "gallery"


def rmse(found, truth):
    return np.sqrt(np.nanmean((found.values - truth.values) ** 2))


def zinc(page):
    bands = page["bands"]
    inside = shapely.contains_xy(page["area"][0], *np.meshgrid(bands.x, bands.y))
    assert (np.isfinite(bands.values) == inside).all() and bands.long_name[2] == "exceed_500"
    chances = np.array([bands[2].sel(x=x, y=y, method="nearest") for x, y in page["places"]])
    assert np.mean((chances > 0.5) == (page["zinc"] > 500)) > 0.8


def stations(page):
    bands, truth = page["bands"], page["truth"]
    assert (np.isnan(bands.values) == np.isnan(truth.values)).all()
    assert rmse(bands[0], truth) < 0.1 * truth.std()
    assert 0.85 < (truth.values > bands[2].values).sum() / truth.count() < 1


def rain(page):
    result, wet = page["result"], page["truth"].values > 0
    assert result["prediction"].min() >= 0 and 0.35 < (page["gauges"] == 0).mean() < 0.65
    assert result["exceed_0"].mean() == pytest.approx(wet.mean(), abs=0.04)
    assert np.mean((result["exceed_0"].values - wet) ** 2) < 0.5 * wet.var()


def downscaling(page):
    blocks = page["coarse"].reindex_like(page["truth"], method="nearest")
    assert rmse(page["fine"], page["truth"]) < 0.05 * rmse(blocks, page["truth"])


def clouds(page):
    result, truth, hidden = page["result"], page["truth"], ~page["clear"]
    errors = (result["prediction"] - truth).where(hidden)
    assert errors.count() > 0.99 * hidden.sum() and errors.std() < 0.35 * truth.std(["y", "x"]).mean()
    assert 0.88 < (errors**2 < 1.96**2 * result["variance"]).sum() / errors.count() < 0.99


def cokriging(page):
    assert rmse(page["both"], page["truth"]) < 0.75 * rmse(page["alone"], page["truth"])


CHECKS = {check.__name__: check for check in (zinc, stations, rain, downscaling, clouds, cokriging)}


@pytest.mark.parametrize("name", sorted({page.stem for page in GALLERY.glob("*.md")} - {"index"}))
def test_a_page_runs_and_its_map_is_right(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, text = {}, (GALLERY / f"{name}.md").read_text(encoding="utf-8")
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "sh":
            assert main(shlex.split(block)[1:]) == 0
        else:
            exec(block, page)
    plt.close("all")
    assert (tmp_path / f"{name}.png").exists() and (GALLERY / f"{name}.png").exists()
    CHECKS[name](page)
