"""The small fixed inputs of the contract. NumPy keeps the stream of `RandomState` the same for good."""

import json

import numpy as np
import pandas as pd
import rasterio
import xarray as xr
from scipy.spatial.distance import cdist

PIPELINE = """\
version: 1
input: grid.tif
output: results
open: {covariate: [height.tif], seed: 3}
fit: {pairs_per_obs: 4, stderr: blocks}
validate: {holdout: 0.2, krige_neighbors: 12}
predict: {fill: true, krige_neighbors: 12, output: map.tif}
report: {title: Contract}
"""


def gaussian_field(coords, scale, rng):
    lags = cdist(coords, coords) / scale
    return np.linalg.cholesky(np.exp(-lags) * (1 + 0.5 * lags)) @ rng.standard_normal(len(coords))


def write_raster(path, bands):
    transform = rasterio.Affine(100, 0, 500_000, 0, -100, 4_000_000)
    count, height, width = bands.shape
    with rasterio.open(path, "w", "GTiff", width, height, count, "EPSG:32633", transform, "float32") as file:
        file.nodata = np.nan
        file.write(bands.astype("float32"))


def write_inputs(folder):
    rng = np.random.RandomState(7)
    coords = rng.uniform(0, 100, (700, 2)).round(3)
    field, height = gaussian_field(coords, 5, rng), rng.standard_normal(700).round(3)
    table = pd.DataFrame({"east": coords[:, 0], "north": coords[:, 1], "height": height})
    table["z"], table["sloped"] = 10 + 2 * field, 10 + 2 * field + 1.5 * height
    table["noisy"] = table["z"] + 0.5 * rng.standard_normal(700)
    table["skewed"] = np.sinh(np.arcsinh(field) + 0.4)
    table = table.round(4)
    table[:600].to_csv(folder / "points.csv", index=False)
    table[600:].to_csv(folder / "test.csv", index=False)
    table[600:612].to_csv(folder / "targets.csv", index=False)
    plain = table[:600].rename(columns={"east": "x", "north": "y", "z": "value"})
    plain[["x", "y", "value"]].to_csv(folder / "plain.csv", index=False)

    cells = np.indices((30, 40)).reshape(2, -1).T
    first, second = (gaussian_field(cells, 2.5, rng).reshape(30, 40).round(3) for _ in range(2))
    write_raster(folder / "height.tif", second[None])
    write_raster(folder / "small.tif", second[None, :3, :4])
    first[10:13, 20:24] = np.nan
    write_raster(folder / "grid.tif", 5 + first[None])
    write_raster(folder / "bands.tif", np.stack([first, np.where(second > 2, -99, second)]))
    axes = {"time": [10, 20], "lat": 50 - 0.1 * np.arange(30), "lon": 5 + 0.1 * np.arange(40)}
    steps = (tuple(axes), np.stack([second, first]))
    xr.Dataset({"tas": steps, "other": steps}, axes).to_netcdf(folder / "cube.nc")
    (folder / "pipeline.yaml").write_text(PIPELINE)
    write_later_inputs(folder, table[:150].rename(columns={"east": "x", "north": "y"}))


def write_later_inputs(folder, table):
    """Errors, classes, limits, a second variable, series and zones. They have a random stream of their own."""
    rng = np.random.RandomState(8)
    rich = table[["x", "y", "noisy"]].assign(
        sd=rng.uniform(0.1, 0.6, len(table)),
        soil=np.where(table["height"] > 0, "clay", "sand"),
        positive=np.exp(table["z"] / 4),
        rain=np.maximum(table["z"] - 9, 0),
        other=3 * table["z"] + rng.standard_normal(len(table)),
    )
    rich.loc[100:, "noisy"] = np.nan
    rich.round(4).to_csv(folder / "rich.csv", index=False)

    places, level, days = table[["x", "y"]][:30], np.zeros(30), []
    for day in range(1, 13):
        level = 0.7 * level + gaussian_field(places.to_numpy(), 15, rng)
        days.append(places.assign(date=f"{day:02}/03/2021", value=(5 + level).round(3)))
    pd.concat(days).to_csv(folder / "series.csv", index=False)
    pd.concat(days)[::50].assign(x=lambda rows: rows.x + 2).to_csv(folder / "dated.csv", index=False)

    def zone(name, west, south):
        ring = [[west + 800 * i, south + 600 * j] for i, j in ((0, 0), (1, 0), (1, 1), (0, 1), (0, 0))]
        shape = {"type": "Polygon", "coordinates": [ring]}
        return {"type": "Feature", "properties": {"name": name}, "geometry": shape}

    crs = {"type": "name", "properties": {"name": "EPSG:32633"}}
    zones = [zone("gap", 501_800, 3_998_500), zone("full", 500_200, 3_997_200)]
    (folder / "zones.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "crs": crs, "features": zones})
    )
