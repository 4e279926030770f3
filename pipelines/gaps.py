"""Hide parts of rasters under clouds, fill them in several ways, and score each against the hidden cells.

python -m pipelines.gaps RASTER... [--crop CELLS] [--seed 0] [--keep FOLDER]

A GeoTIFF gets made-up clouds. In DINEOF's alboranSST_small.nc, each day that is half clear gets the clouds of the
next two days in turn. The word `simulated` stands for three exact fields.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from rasterio.fill import fillnodata
from scipy import ndimage

import snnpl_dask as sn
from pipelines.benchmarks.fields import TRUTH, raster
from pipelines.exact_kriging import exact_fill

SHARE = 0.3
WIDEST = 100  # cells: the diameter of the largest disc that fits in a gap


def clouds(valid: np.ndarray, seed: int) -> np.ndarray:
    """The highest `SHARE` of a random surface with detail at every scale, as coarse as `WIDEST` allows."""
    noise = np.fft.rfft2(np.random.default_rng(seed).standard_normal(valid.shape))
    waves = np.hypot(np.fft.fftfreq(valid.shape[0])[:, None], np.fft.rfftfreq(valid.shape[1]))
    for size in np.geomspace(2 * WIDEST, WIDEST / 10, 30):
        surface = np.fft.irfft2(noise * (1 + (waves * size) ** 2) ** -1.25, valid.shape)
        hidden = valid & (surface > np.quantile(surface[valid], 1 - SHARE))
        if 2 * ndimage.distance_transform_edt(hidden).max() <= WIDEST:
            break
    return hidden


def cut(path: Path, folder: Path, seed: int, crop: int | None = None) -> tuple[Path, Path]:
    """Write the raster with its gaps, and the cells that they hide. `crop` keeps a square at its centre."""
    with rasterio.open(path) as source:
        values = source.read(1, masked=True).astype("float32").filled(np.nan)
        profile = source.profile | {"driver": "GTiff", "count": 1, "dtype": "float32", "nodata": np.nan}
    if crop:
        top, left = (max(size - crop, 0) // 2 for size in values.shape)
        values = values[top : top + crop, left : left + crop]
        corner = profile["transform"] @ rasterio.Affine.translation(left, top)
        profile |= {"height": values.shape[0], "width": values.shape[1], "transform": corner}
    hidden = clouds(np.isfinite(values), seed)
    paths = folder / f"{path.stem}-cloudy.tif", folder / f"{path.stem}-hidden.tif"
    for output, kept in zip(paths, (~hidden, hidden), strict=True):
        with rasterio.open(output, "w", **profile) as target:
            target.write(np.where(kept, values, np.nan), 1)
    return paths


Case = tuple[xr.DataArray, np.ndarray]  # a raster with gaps, and the truth where it was hidden


def cut_case(path: Path, folder: Path, seed: int, crop: int | None) -> Case:
    cloudy, hidden = cut(path, folder, seed, crop)
    with rasterio.open(cloudy) as first, rasterio.open(hidden) as second:
        axes = {"y": first.xy(np.arange(first.height), 0)[1], "x": first.xy(0, np.arange(first.width))[0]}
        return xr.DataArray(first.read(1).astype(float), axes, ("y", "x")).rio.write_crs(
            first.crs
        ), second.read(1)


def cloudy_days(path: Path) -> Iterator[Case]:
    file = xr.load_dataset(path, decode_times=False)
    sea = file["mask"].values == 1
    days = np.where(sea, file["SST"].values, np.nan).astype(float)
    axes = {
        name: np.linspace(*file[name].values[[0, -1]].astype(float), file[name].size)
        for name in ("lat", "lon")
    }
    for day, values in enumerate(days):
        for later in (1, 2) if np.isfinite(values).sum() > sea.sum() / 2 else ():
            hidden = np.isnan(days[(day + later) % len(days)])
            cloudy = xr.DataArray(np.where(hidden, np.nan, values), axes, ("lat", "lon"))
            yield cloudy.rio.write_crs(4326), np.where(hidden, values, np.nan)


def simulated_cases(seed: int, side: int) -> Iterator[Case]:
    for smoothness in (0.5, 1.0, 1.5):
        fix = TRUTH | {"smoothness": smoothness, "long_scale": 100, "long_sill": 6}
        field = raster(side, covariance="nested", fix=fix, seed=seed)
        hidden = clouds(np.ones(field.shape, bool), seed)
        yield field.where(~hidden), np.where(hidden, field.values, np.nan)


def compare(cloudy: xr.DataArray, truth: np.ndarray, folder: Path) -> dict[str, float]:
    """The RMSE of each method, and the coverage of the 95% intervals of two."""
    hidden, (y, x) = np.isfinite(truth), (cloudy[name].values for name in cloudy.dims)
    at = np.stack(np.meshgrid(x, y), axis=-1)[hidden]

    def rmse(values: Any) -> float:
        return float(np.sqrt(np.mean((np.asarray(values) - truth[hidden]) ** 2)))

    def coverage(result: Any) -> float:
        return float(np.mean((result["prediction"] - truth[hidden]) ** 2 <= 1.96**2 * result["variance"]))

    nested = sn.predict(sn.fit(cloudy, covariance="nested"), cloudy, at=at)
    made = sn.map(cloudy, at=at, output=folder / "map.parquet")
    mapped = pd.read_parquet(made["output"])
    filled = fillnodata(
        cloudy.values.astype("float32"), np.isfinite(cloudy.values), max_search_distance=10 * WIDEST
    )
    # Exact kriging needs a plane. Both then use one model, of the kind that `map` fits across gaps.
    plane = {"distance": "equirectangular"} if cloudy.rio.crs.is_geographic else {}
    budget = {"neighbors": 15, "fraction": min(1, 20_000 / int(cloudy.count()))}
    fit = sn.fit(cloudy, covariance="two-matern", likelihood="vecchia", **budget, **plane)
    return {
        "fill-nodata": rmse(filled[hidden]),
        "nested": rmse(nested["prediction"]),
        "map": rmse(mapped["prediction"]),
        "two-matern": rmse(sn.predict(fit, cloudy, at=at)["prediction"]),
        "exact": rmse(exact_fill(cloudy.values, x, y, fit.model)[hidden]),
        "coverage of nested": coverage(nested),
        "coverage of map": coverage(mapped),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rasters", nargs="+", type=Path)
    parser.add_argument("--crop", type=int, help="the side of a square at the centre, to use alone")
    parser.add_argument("--seed", type=int, default=0, help="of the gaps")
    parser.add_argument("--keep", type=Path, help="a folder in which to leave the rasters with gaps")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for path in options.rasters:
            if path.name == "simulated":
                cases = simulated_cases(options.seed, options.crop or 300)
            elif path.suffix == ".nc":
                cases = cloudy_days(path)
            else:
                cases = iter([cut_case(path, folder, options.seed, options.crop)])
            table = pd.DataFrame([compare(*case, Path(scratch)) for case in cases])
            for ours, other in (("map", "nested"), ("map", "fill-nodata"), ("two-matern", "exact")):
                table[f"{ours} / {other}"] = table[ours] / table[other]
            table.loc["mean"] = table.mean()
            print(path.name, table.to_string(float_format="{:.4g}".format), sep="\n", flush=True)


if __name__ == "__main__":
    main()
