import contextlib

import numpy as np
import pandas as pd
import pytest
import rasterio

from tests.contract.inputs import gaussian_field, write_raster


@pytest.fixture(scope="module")
def examples(tmp_path_factory):
    """The working folder holds the two files that the docstrings use."""
    with contextlib.chdir(tmp_path_factory.mktemp("examples")):
        rng = np.random.RandomState(1)
        coords = rng.uniform(0, 100, (400, 2))
        table = {"x": coords[:, 0], "y": coords[:, 1], "value": gaussian_field(coords, 6, rng)}
        pd.DataFrame(table).to_csv("stations.csv", index=False)
        field = gaussian_field(np.indices((40, 50)).reshape(2, -1).T, 2, rng).reshape(1, 40, 50)
        field[0, 5:8, 5:8] = np.nan
        with rasterio.Env():
            write_raster("field.tif", field)
        yield
