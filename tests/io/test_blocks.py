"""A raster that is too large for the cache of blocks."""

import weakref
from collections import Counter

import dask
import numpy as np
import pytest

import snnpl_dask as sn
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.grid import ArrayCells, Grid, GridLayout
from snnpl_dask.io.raster import blocks
from snnpl_dask.io.source.facts import InputSource
from snnpl_dask.runtime import scratch

VALUES = np.random.default_rng(0).normal(size=(640, 64)).cumsum(axis=1).astype(np.float32)


def fitted(cells):
    layout = GridLayout(Grid(VALUES.shape, (1, 0, 0, 0, -1, 0)), cells, (16, 16))
    return sn.fit(Data.scan(InputSource(layout)), no_check=True, likelihood="marginal").params


@pytest.mark.parametrize(("trouble", "decodings"), [(None, {1}), ("little room", {1, 2}), ("no folder", {2})])
def test_a_fit_decodes_each_block_once_and_holds_only_nearby_rows(trouble, decodings, monkeypatch, tmp_path):
    decoded, held = Counter(), []

    def load(rows, columns):
        decoded[rows.start, columns.start] += 1
        held.append(sum(key[0] == cells.token for key in list(blocks.BLOCKS._blocks)))
        return VALUES[rows, columns]

    monkeypatch.setattr(blocks, "CACHE_BYTES", 1000)
    if trouble == "little room":
        monkeypatch.setattr(scratch, "_open", weakref.WeakSet())
        monkeypatch.setattr(scratch, "MOST_BYTES", VALUES.nbytes // 4)
    cells, folder = (
        blocks.CachedCells(load, VALUES.shape, (16, 16)),
        tmp_path / ("absent" * (trouble == "no folder")),
    )
    with dask.config.set({"temporary-directory": str(folder), "num_workers": 1}):
        assert fitted(cells) == fitted(ArrayCells(VALUES))
    assert len(decoded) == 160 and set(decoded.values()) == decodings
    assert max(held) <= 4 * 4 + 6 and not list(tmp_path.iterdir())
