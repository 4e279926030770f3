import numpy as np
import pandas as pd
import pytest
from rasterio import Affine

import snnpl_dask as sn
from tests.support.inputs import rough_field, write_raster


@pytest.fixture(scope="session")
def inputs(tmp_path_factory):
    """A raster of 48 tiles and a table of 25, their stores, and a model of the raster."""
    folder, rng = tmp_path_factory.mktemp("inputs"), np.random.default_rng(0)
    field = rough_field((480, 40))
    write_raster(folder / "grid.tif", field, Affine(1, 0, 0, 0, -1, 480), "EPSG:3857", blockysize=4)
    x, y = rng.uniform(0, 39, 10_000), 479 * rng.beta(0.6, 0.6, 10_000)
    values = 20 + np.sin(x / 3) * np.cos(y / 5) + np.nan_to_num(field[y.astype(int), x.astype(int)] - 20) / 5
    table = pd.DataFrame({"x": x, "y": y, "value": values + rng.normal(0, 0.1, len(x))})
    table.to_parquet(folder / "points.parquet", row_group_size=1000)
    sn.ingest(folder / "grid.tif", folder / "grid.zarr", tile_size=400)
    sn.ingest(folder / "points.parquet", folder / "points.zarr", tile_size=400, crs=3857)
    sn.fit(folder / "grid.zarr").save(folder / "model.json")
    return folder
