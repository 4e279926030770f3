"""Sorting points on disk, with runs so small that it takes several levels."""

import numpy as np
import pandas as pd
import pytest

import snnpl_dask as sn
from snnpl_dask.io import tiling
from snnpl_dask.io.store import spill


@pytest.fixture
def reads(monkeypatch):
    """The rows of each read from a run."""
    counts, read = [], spill.read_rows
    monkeypatch.setattr(tiling, "MEMORY_ROWS", 10)
    monkeypatch.setattr(spill, "RUN_ROWS", 200)
    monkeypatch.setattr(spill, "_LEAST_FAN", 3)
    monkeypatch.setattr(spill, "read_rows", lambda *where: counts.append(where[-1]) or read(*where))
    return counts


def sorted_on_disk(folder, n, ordered=False):
    table = pd.DataFrame(np.random.default_rng(n).uniform(size=(n, 3)), columns=["x", "y", "value"])
    table = table.sort_values("x") if ordered else table
    for start in range(0, n, 200):
        (folder / str(n)).mkdir(exist_ok=True)
        table[start : start + 200].to_parquet(folder / str(n) / f"{start:06}.parquet", index=False)
    return table.to_numpy(), sn.open(folder / str(n), tile_size=100)


@pytest.mark.parametrize("ordered", [False, True])
def test_every_row_reaches_one_tile_in_its_original_order(tmp_path, reads, ordered):
    table, data = sorted_on_disk(tmp_path, 2300, ordered)
    assert data.n == len(table) and sum(reads) == 3 * len(table)
    for tile in data.tiles:
        west, south, east, north = data.summary.boxes[tile]
        inside = ((table[:, :2] >= [west, south]) & (table[:, :2] <= [east, north])).all(axis=1)
        np.testing.assert_array_equal(np.column_stack(data.read(tile).columns), table[inside])


def test_reads_grow_as_n_log_n(tmp_path, reads):
    for levels in (2, 4):
        runs = 3**levels
        sorted_on_disk(tmp_path, 200 * runs)
        assert runs < len(reads) <= 1.3 * 3 * runs * levels  # one level would take runs²
        reads.clear()
