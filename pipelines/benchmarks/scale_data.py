"""Very large inputs with known parameters, written a piece at a time.

The field is the sum of two independent Matérn fields, each simulated exactly on a torus and repeated over the
plane. The periods differ and are far longer than the range, so nearby pairs have exactly the stated
covariance. The two tori hold 31 million values, which bounds how close an estimate can come.
"""

import math
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import rasterio
from scipy import fft, special

RASTER_TRUTH = {"mean": 10.0, "scale": 8.0, "sill": 4.0, "smoothness": 0.8}
POINTS_TRUTH = RASTER_TRUTH | {"scale": 20.0}
_FULL_GAIN = 100  # whole numbers, as an elevation model's are
FULL_TRUTH = RASTER_TRUTH | {"mean": 1000.0, "sill": RASTER_TRUTH["sill"] * _FULL_GAIN**2}

_CRS = "EPSG:3857"  # cells are one unit wide
_PERIODS = (4096, 3750)
_STEP, _NODATA = 0.001, -32768
_LAND, _MAP = 1 / 3, 2048
_ROWS_A_GROUP, _POINTS_A_CLUSTER, _SPACING = 2**20, 20_000, 20


@cache
def _torus(side: int, scale: float, smoothness: float, seed: int) -> np.ndarray:
    half = np.arange(side // 2 + 1)
    lag = np.hypot(half[:, None], half) / scale
    quarter, near = np.zeros(lag.shape), (lag > 0) & (lag < 40)
    quarter[near] = lag[near] ** smoothness * special.kv(smoothness, lag[near])
    quarter *= 2 ** (1 - smoothness) / special.gamma(smoothness)
    quarter[0, 0] = 1
    fold = np.minimum(np.arange(side), side - np.arange(side))
    root = np.sqrt(np.maximum(fft.rfft2(quarter[np.ix_(fold, fold)]).real, 0))
    noise = np.random.default_rng(seed).standard_normal((side, side))
    return fft.irfft2(root * fft.rfft2(noise), (side, side)).astype(np.float32)


def _tori(truth: dict[str, float]) -> list[np.ndarray]:
    weight = math.sqrt(truth["sill"] / len(_PERIODS))
    return [weight * _torus(side, truth["scale"], truth["smoothness"], side) for side in _PERIODS]


def _repeated(torus: np.ndarray, rows: np.ndarray, width: int) -> np.ndarray:
    return np.tile(torus[rows % len(torus)], math.ceil(width / len(torus)))[:, :width]


def write_raster(path: Path, cells: int) -> None:
    """An int16 GeoTIFF in compressed strips, as WorldClim's are. The same continents are drawn at any size."""
    height = round(math.sqrt(cells / 2.5))
    width, tori = math.ceil(cells / height), _tori(RASTER_TRUTH)
    relief, coast = _torus(_MAP, 100.0, 1.0, 1), 0.05 * _torus(1000, 10.0, 0.5, 2)
    relief = relief - np.quantile(relief, 1 - _LAND)
    columns = np.arange(width) * _MAP // width
    layout = {"height": height, "width": width, "count": 1, "dtype": "int16", "nodata": _NODATA}
    place = {"crs": _CRS, "transform": rasterio.Affine(1, 0, 0, 0, -1, height)}
    with rasterio.open(path, "w", "GTiff", **layout, **place, compress="deflate", zlevel=1) as file:
        file.scales, file.offsets = [_STEP], [RASTER_TRUTH["mean"]]
        for top in range(0, height, 128):
            rows = np.arange(top, min(top + 128, height))
            land = relief[rows * _MAP // height].take(columns, axis=1) > _repeated(coast, rows, width)
            values = np.rint(sum(_repeated(torus, rows, width) for torus in tori) / _STEP).astype(np.int16)
            file.write(np.where(land, values, _NODATA), 1, window=((top, top + len(rows)), (0, width)))


def write_full(path: Path, cells: int) -> None:
    """A square int16 GeoTIFF in compressed tiles, with a value in every cell."""
    side, tori = math.ceil(math.sqrt(cells)), _tori(RASTER_TRUTH)
    layout = {"height": side, "width": side, "count": 1, "dtype": "int16", "nodata": _NODATA, "tiled": True}
    place = {"crs": _CRS, "transform": rasterio.Affine(1, 0, 0, 0, -1, side)}
    packing = {"compress": "deflate", "zlevel": 1, "bigtiff": "if_safer"}
    with rasterio.open(path, "w", "GTiff", **layout, **place, **packing) as file:
        for top in range(0, side, 256):
            rows = np.arange(top, min(top + 256, side))
            values = FULL_TRUTH["mean"] + _FULL_GAIN * sum(_repeated(torus, rows, side) for torus in tori)
            file.write(np.rint(values).astype(np.int16), 1, window=((top, top + len(rows)), (0, side)))


def write_points(path: Path, n: int) -> None:
    """Parquet in no spatial order: nine tenths in Gaussian clusters of many sizes, the rest spread evenly.

    Points lie within 0.001 of the nodes where the field is known, so that distances do not tie.
    Those that fall on one node repeat a location, and merge on reading.
    """
    rng, tori, side = np.random.default_rng(0), _tori(POINTS_TRUTH), _SPACING * math.sqrt(n)
    centres = rng.uniform(0, side, (max(1, n // _POINTS_A_CLUSTER), 2))
    radii = rng.uniform(150, 900, len(centres))
    schema = pa.schema(dict.fromkeys(["x", "y", "value"], pa.float64()))
    with pq.ParquetWriter(path, schema, use_dictionary=False) as file:
        for first in range(0, n, _ROWS_A_GROUP):
            size = min(_ROWS_A_GROUP, n - first)
            cluster = rng.integers(len(centres), size=size)
            coords = centres[cluster] + radii[cluster, None] * rng.standard_normal((size, 2))
            coords[::10] = rng.uniform(0, side, coords[::10].shape)
            x, y = np.rint(coords).astype(np.int64).T
            values = POINTS_TRUTH["mean"] + sum(torus[y % len(torus), x % len(torus)] for torus in tori)
            x, y = x + np.sin(x + 7.0 * y) / 1000, y + np.sin(y + 5.0 * x) / 1000
            file.write_table(pa.table([x, y, values.astype(np.float64)], schema=schema))
