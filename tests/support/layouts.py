"""Data in either layout, straight from arrays."""

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.grid import ArrayCells, Grid, GridLayout, square_tiles
from snnpl_dask.data.layout import Source
from snnpl_dask.data.partition import MemoryPoints
from snnpl_dask.data.points import Points


def point_data(coords, values=None, tile_size=None, geographic=False):
    values = np.arange(len(coords), dtype=float) if values is None else values
    layout = MemoryPoints.partition(Points.of(coords, values), tile_size)
    return Data.scan(Source(layout, geographic=geographic))


def grid_data(array, transform=(1, 0, 0, 0, -1, 0), tile_size=262_144, geographic=False):
    layout = GridLayout(Grid(array.shape, transform), ArrayCells(array), square_tiles(array.shape, tile_size))
    return Data.scan(Source(layout, geographic=geographic))


def everything(data):
    """Coordinates and values of all the observations."""
    tiles = [data.read(tile) for tile in data.tiles]
    return np.vstack([tile.coords for tile in tiles]), np.concatenate([tile.values for tile in tiles])
