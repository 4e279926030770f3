"""How often the 95% intervals of zones' means cover the truth.

python -m pipelines.zones [RASTER...]

With no raster, the truths are simulated fields. With rasters, 1,000 cells of each are the data for `fit --auto`.
"""

import sys
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import rasterio
import rioxarray  # noqa: F401
import shapely
import xarray as xr

import snnpl_dask as sn

INTERVAL = {"quantile": [0.025, 0.975], "realizations": 400}
SIDE, FIELDS, STATIONS = 32, 200, 80
TRUTH = {"mean": 1.0, "scale": 4.0, "sill": 0.6, "smoothness": 0.8, "nugget": 0.05}


def covered(result: xr.Dataset, truth: Any) -> np.ndarray:
    return (result["quantile_0.025"].values <= truth) & (truth <= result["quantile_0.975"].values)


def simulated(marginal: str) -> dict[int, float]:
    """By the cells in a zone, under the true model. The zones of each size divide the domain."""
    grid = xr.DataArray(np.zeros((SIDE, SIDE)), {name: np.arange(SIDE) + 0.5 for name in "yx"}, ("y", "x"))
    boxes = [
        (x, y, x + width, y + height)
        for width, height in ((2, 2), (8, 8), (16, 32))
        for x in range(0, SIDE, width)
        for y in range(0, SIDE, height)
    ]
    zones, cells = (
        gpd.GeoSeries(shapely.box(*np.transpose(boxes))),
        np.indices(grid.shape).reshape(2, -1)[::-1].T,
    )
    options = {"fix": TRUTH, "marginal": marginal}
    fields = sn.simulate(like=grid, realizations=FIELDS, stack=True, seed=FIELDS, **options)["value"].values
    hits, fit = [], None
    for seed, field in enumerate(fields):
        rows = np.random.default_rng(seed).choice(field.size, STATIONS, replace=False)
        data = sn.from_arrays(cells[rows] + 0.5, field.ravel()[rows])
        fit = fit or sn.fit(data, **options)
        result = sn.predict(fit, data, like=grid, zones=zones, seed=seed, **INTERVAL)
        hits.append(
            covered(result, [field[south:north, west:east].mean() for west, south, east, north in boxes])
        )
    sizes = result["cells"].values
    return {int(size): float(np.array(hits)[:, sizes == size].mean()) for size in np.unique(sizes)}


def real(path: Path, seed: int = 0, step: int = 4) -> dict[str, float]:
    """The zones are about 150 squares. Their targets are every `step`th row and column; the truth is from all."""
    with rasterio.open(path) as file:
        values = file.read(1, masked=True).astype(float).filled(np.nan)
        axes = {"y": file.xy(np.arange(file.height), 0)[1], "x": file.xy(0, np.arange(file.width))[0]}
        raster = xr.DataArray(values, axes, ("y", "x")).rio.write_crs(file.crs)
    valid, (rows, columns) = np.isfinite(raster.values), np.indices(raster.shape)
    side = step * round(np.sqrt(valid.sum() / 150) / step)
    numbers = raster.copy(data=np.where(valid, rows // side * 1000 + columns // side, np.nan))
    data = sn.open(path, sample=1000, seed=seed)
    targets = numbers[step // 2 :: step, step // 2 :: step].rio.write_nodata(np.nan)
    result = sn.predict(sn.fit(data, auto=True), data, zones=targets, **INTERVAL)
    result = result.isel(zone=result["cells"].values >= (side / step) ** 2 / 2)
    areas = (
        np.cos(np.radians(raster.y.values))[rows] if raster.rio.crs.is_geographic else np.ones(raster.shape)
    )
    own = [numbers.values == number for number in result["zone"].values]
    truth = np.array([np.average(raster.values[each], weights=areas[each]) for each in own])
    scores = (result["prediction"].values - truth) / np.sqrt(result["variance"].values)
    return {"zones": len(truth), "coverage": float(covered(result, truth).mean()), "sd": float(scores.std())}


def main(*rasters: str) -> None:
    for marginal in () if rasters else ("gaussian", "log"):
        found = ", ".join(f"{share:.3f} for {size} cells" for size, share in simulated(marginal).items())
        print(f"{marginal}: {found}", flush=True)
    for path in map(Path, rasters):
        row = real(path)
        print(
            f"{path.name}: {row['coverage']:.3f} of {row['zones']} zones; errors of {row['sd']:.2f} SDs",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
