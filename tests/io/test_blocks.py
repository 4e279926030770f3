"""A raster that is too large for the cache of blocks."""

import pickle
import sys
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


def fitted(cells, shape=VALUES.shape):
    layout = GridLayout(Grid(shape, (1, 0, 0, 0, -1, 0)), cells, (16, 16))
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
        monkeypatch.setattr(scratch, "MOST_BYTES", VALUES.nbytes)
    cells, folder = (
        blocks.CachedCells(load, VALUES.shape, (16, 16)),
        tmp_path / ("absent" * (trouble == "no folder")),
    )
    with dask.config.set({"temporary-directory": str(folder), "num_workers": 1}):
        assert fitted(cells) == fitted(ArrayCells(VALUES))
    assert len(decoded) == 160 and set(decoded.values()) == decodings
    assert max(held) <= 4 * 4 + 6 and not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="a process opens another's file through /proc")
def test_workers_on_this_machine_decode_each_block_once_between_them(cluster, monkeypatch, tmp_path):
    values, log = VALUES[:150, :60], tmp_path / "decoded"

    def load(rows, columns):
        with open(log, "a") as file:
            print(rows.start, columns.start, file=file)
        return values[rows, columns]

    monkeypatch.setattr(blocks, "CACHE_BYTES", 1000)
    assert fitted(blocks.CachedCells(load, values.shape, (16, 16)), values.shape) == fitted(
        ArrayCells(values), values.shape
    )
    decoded = log.read_text().splitlines()
    assert len(decoded) == len(set(decoded)) == 10 * 4


@pytest.mark.skipif(sys.platform != "linux", reason="a process opens another's file through /proc")
def test_a_scratch_file_is_shared_only_if_it_is_the_very_same():
    own = scratch.Scratch(3, 6)
    copy = pickle.loads(pickle.dumps(own))
    others = [
        scratch.Scratch(3, 6, own._address._replace(**change))
        for change in ({"token": bytes(16)}, {"inode": 1}, {"path": ""})
    ]
    with scratch.first_of_several_passes():
        copy.offer(1, VALUES[:2, :3])
        own.offer(2, VALUES[:1, :2].astype(np.float64) / 3)
        for other in others:
            other.offer(0, VALUES[:2, :3])
    np.testing.assert_array_equal(own.read(1, (2, 3)), VALUES[:2, :3], strict=True)
    np.testing.assert_array_equal(copy.read(2, (1, 2)), VALUES[:1, :2].astype(np.float64) / 3, strict=True)
    assert own.read(0, (2, 3)) is None and all(other.read(1, (2, 3)) is None for other in others)
