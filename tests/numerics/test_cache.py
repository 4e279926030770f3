import os
import shutil
import subprocess
import sys
from pathlib import Path

import snnpl_dask

PROBE = """
import numpy as np
from snnpl_dask.data import summary
total = summary._checksum(np.ones((1, 2), np.uint32), np.ones(1, np.uint64))
print(total, sum(summary._checksum.stats.cache_hits.values()))
"""


def test_a_kernel_is_compiled_again_when_one_that_it_calls_has_changed(tmp_path):
    copy = tmp_path / "snnpl_dask"
    shutil.copytree(Path(snnpl_dask.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__"))
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def probe():
        return subprocess.check_output([sys.executable, "-c", PROBE], cwd=tmp_path, env=environment).split()

    first, second = probe(), probe()
    callee = copy / "data" / "hashing.py"
    callee.write_text(callee.read_text().replace("np.uint64(31)", "np.uint64(29)"))
    third = probe()
    assert [first[1], second[1], third[1]] == [b"0", b"1", b"0"]
    assert first[0] == second[0] != third[0]
