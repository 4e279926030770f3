import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import snnpl_dask
from tests.numerics.test_fallback import MOVED

PROBE = """
import numpy as np
from snnpl_dask.data import summary
from snnpl_dask.numerics.waits import compile_seconds
total = summary._checksum(np.ones((1, 2), np.uint32), np.ones(1, np.uint64))
print(total, int(not compile_seconds()))
"""


@pytest.mark.parametrize("change", ["", MOVED], ids=["own cache", "fallback"])
def test_a_kernel_is_compiled_again_when_one_that_it_calls_has_changed(tmp_path, change):
    copy = tmp_path / "snnpl_dask"
    shutil.copytree(Path(snnpl_dask.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def probe():
        return subprocess.check_output(
            [sys.executable, "-c", change + PROBE], cwd=tmp_path, env=environment
        ).split()

    first, second = probe(), probe()
    callee = copy / "data" / "hashing.py"
    callee.write_text(callee.read_text().replace("np.uint64(31)", "np.uint64(29)"))
    third = probe()
    assert [first[1], second[1], third[1]] == [b"0", b"1", b"0"]
    assert first[0] == second[0] != third[0]
