"""Paths under the rules of Windows, which `ntpath` has on any system."""

import ntpath
import os
import sys
from types import SimpleNamespace

import pytest

from snnpl_dask.errors import InputError, RunError
from snnpl_dask.io.storage import addresses, files, locks
from snnpl_dask.workflow import analyses


@pytest.fixture
def windows(monkeypatch):
    """Gives the folders that are made."""
    made = []
    system = SimpleNamespace(**vars(os) | {"path": ntpath, "makedirs": lambda path, **_: made.append(path)})
    for module in (addresses, files, locks, analyses):
        monkeypatch.setattr(module, "os", system)
    return made


def test_archives_layers_and_file_urls(windows):
    assert files.split_archive(files.locate("C:/data/a.zip/in/b.tif")) == (r"C:\data\a.zip", "in/b.tif")
    assert files.split_layer(r"C:\run#2\a.nc") == (r"C:\run#2\a.nc", None)
    assert files.split_layer(r"C:\run\a.nc#sst") == (r"C:\run\a.nc", "sst")
    assert files.locate("file:///C:/data/a.tif") == r"C:\data\a.tif"
    assert files.locate("s3://bucket/a.tif") == "s3://bucket/a.tif"


def test_elsewhere_a_backslash_is_part_of_a_name():
    if os.sep == "/":
        assert files.split_archive(r"/data/a.zip\b.tif") == (r"/data/a.zip\b.tif", None)


@pytest.mark.parametrize(
    ("output", "input"),
    [
        (r"C:\out", r"C:\out\a.tif"),
        (r"C:\data\s.zarr\map.tif", r"C:\data\s.zarr"),
        (r"c:\DATA\A.TIF", r"C:\data\a.tif"),
        (r"\\host\share\a.zip", r"\\host\share\a.zip\b.tif"),
    ],
)
def test_an_input_is_not_overwritten(windows, output, input):
    with pytest.raises(InputError, match="would overwrite"):
        files.refuse_overwrite(output, [input])
    files.refuse_overwrite(r"C:\out2", [input])


def test_the_folder_of_a_lock_is_made(windows, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "fcntl", None)
    monkeypatch.setattr(locks._Lease, "take", lambda *_: None)
    monkeypatch.chdir(tmp_path)
    with locks.locked(r"C:\maps\a.tif.partial/lock", r"C:\maps\a.tif"):
        assert windows == [r"C:\maps\a.tif.partial"]


def test_a_system_without_the_kernels_lock_takes_a_lease(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "fcntl", None)
    monkeypatch.setattr(locks, "BEAT_SECONDS", 0.1)
    lock = str(tmp_path / "a.partial" / "lock")
    with locks.locked(lock, "a"), pytest.raises(RunError, match="Another run"), locks.locked(lock, "a"):
        pass
    assert not os.listdir(tmp_path / "a.partial")


def test_a_pattern_finds_files_and_leaves_out_results(windows, monkeypatch):
    listing = ["C:/data/a.tif", "C:/data/2031/b.tif", "C:/data/out/prediction.tif"]  # as fsspec spells them
    fs = SimpleNamespace(glob=lambda pattern: listing if pattern == "C:/data/**/*.tif" else [])
    monkeypatch.setattr(files, "filesystem", lambda pattern: (fs, pattern))
    assert files.matching(r"C:\data\**\*.tif", r"C:\data\out") == {
        "2031/b.tif": r"C:\data\2031\b.tif",
        "a.tif": r"C:\data\a.tif",
    }
