"""Cut cloud-like gaps out of rasters, fill them three ways, and score each against the hidden cells.

python -m pipelines.gaps RASTER... [--seed 0] [--keep FOLDER]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import rasterio
from rasterio.fill import fillnodata
from scipy import ndimage

import snnpl_dask as sn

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


def cut(raster: Path, folder: Path, seed: int) -> tuple[Path, Path]:
    """Write the raster with its gaps, and the cells that they hide."""
    with rasterio.open(raster) as source:
        values = source.read(1, masked=True).astype("float32").filled(np.nan)
        profile = source.profile | {"driver": "GTiff", "count": 1, "dtype": "float32", "nodata": np.nan}
    hidden = clouds(np.isfinite(values), seed)
    paths = folder / f"{raster.stem}-cloudy.tif", folder / f"{raster.stem}-hidden.tif"
    for path, kept in zip(paths, (~hidden, hidden), strict=True):
        with rasterio.open(path, "w", **profile) as target:
            target.write(np.where(kept, values, np.nan), 1)
    return paths


def fill_nodata_scores(cloudy: Path, hidden: Path) -> dict[str, float]:
    """GDAL gives one number for a cell, so its CRPS is its absolute error and it has no interval."""
    with rasterio.open(cloudy) as first, rasterio.open(hidden) as second:
        values, truth = first.read(1), second.read(1)
    filled = fillnodata(values, np.isfinite(values), max_search_distance=10 * WIDEST)
    errors = (filled - truth)[np.isfinite(truth)].astype(float)
    return {"rmse": float(np.sqrt(np.mean(errors**2))), "crps": float(np.abs(errors).mean())}


def compare(cloudy: Path, hidden: Path) -> dict[str, dict[str, float]]:
    kriged = {
        name: sn.validate(cloudy, test=hidden, covariance=name)["scores"] for name in ("matern", "nested")
    }
    return {"fill-nodata": fill_nodata_scores(cloudy, hidden), **kriged}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rasters", nargs="+", type=Path)
    parser.add_argument("--seed", type=int, default=0, help="of the gaps")
    parser.add_argument("--keep", type=Path, help="a folder in which to leave the rasters with gaps")
    options = parser.parse_args()
    print("| Raster | Method | RMSE | CRPS | Coverage |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for raster in options.rasters:
            for method, row in compare(*cut(raster, folder, options.seed)).items():
                coverage = f"{row['coverage']:.3f}" if "coverage" in row else "none"
                figures = f"{row['rmse']:.4g} | {row['crps']:.4g} | {coverage}"
                print(f"| {raster.name} | {method} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
