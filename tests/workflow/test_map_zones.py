"""`map --zones`: the grid covers the zones, and their means are shown."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
from shapely import box

from snnpl_dask.cli.main import main
from snnpl_dask.report.zones import ZoneMeans
from snnpl_dask.results.markup import number


def test_the_default_grid_covers_the_zones_whose_means_are_printed_and_reported(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    x, y = np.random.default_rng(0).uniform(0, 1000, (2, 40))
    pd.DataFrame({"x": x + 5e5, "y": y + 5e6, "v": np.sin(x / 200) + y / 100}).to_csv(
        "sites.csv", index=False
    )
    shapes = gpd.GeoSeries([box(800, 200, 1900, 400), box(90_000, 0, 91_000, 100)], crs=32632).translate(
        5e5, 5e6
    )
    gpd.GeoDataFrame({"id": [1, 2], "name": ["<east>", "far"]}, geometry=shapes.to_crs(4326)).to_file(
        "z.gpkg"
    )
    options = "--crs EPSG:32632 --krige-neighbors 4 --realizations 10 --covariance exponential --local none"
    main(["map", "sites.csv", "--zones", "z.gpkg", "-o", "out.tif", *options.split()])
    mean, cells = pd.read_csv("out.zones.csv").loc[0, ["prediction", "cells"]]
    with rasterio.open("out.tif") as file:
        inside = file.read(1, window=file.window(*shapes[0].bounds).round_offsets().round_lengths())
        assert cells * file.res[0] ** 2 == 1100 * 200 and file.bounds.right < 502_000
        assert np.isnan(file.read(1)[0, -1])  # far from both the data and the zones
    assert mean == pytest.approx(inside.mean(), rel=1e-5)
    assert f"<east>  mean {number(mean, 4)}" in capsys.readouterr().out
    assert f"<td>&lt;east&gt;</td><td>{number(mean, 4)}</td>" in (tmp_path / "out.report.html").read_text(
        "utf-8"
    )


def test_of_many_zones_the_highest_and_the_lowest_are_shown(tmp_path):
    means = [*np.random.default_rng(0).permutation(30), np.nan]
    table = pd.DataFrame({"zone": means, "prediction": means, "variance": 4, "cells": [1] * 30 + [0]})
    table.to_csv(tmp_path / "zones.csv", index=False)
    note, *lines = ZoneMeans.read(str(tmp_path / "zones.csv")).lines()
    assert "31 zones" in note and lines[0] == "29.0  mean 29, SD 2"
    assert [float(line.split()[0]) for line in lines] == [29, 28, 27, 26, 25, 4, 3, 2, 1, 0]
