"""One run of the kernels with every index checked, those of vector loads and stores included."""

import os
import subprocess
import sys

WORK = """
import numba, numpy as np, pytest
import snnpl_dask as sn
from snnpl_dask.numerics.simd import load, store

with pytest.raises(IndexError):
    numba.njit(lambda array: store(array, 0, load(array, 2)))(np.zeros(11))
coords = np.random.default_rng(0).uniform(0, 30, (403, 2))
truth = {"scale": 3, "sill": 1, "smoothness": 0.8}
data = sn.from_arrays(coords, sn.simulate(at=coords, fix=truth).value.values, tile_size=90)
fit = sn.fit(data, likelihood="vecchia", neighbors=9, anisotropic=True)
lattice = np.indices((21, 21)).reshape(2, -1).T * 4.0 - 20
for k in (1, 6, 37):
    assert np.isfinite(sn.predict(fit, data, at=lattice, krige_neighbors=k).prediction).all()
"""


def test_no_kernel_reads_or_writes_out_of_bounds(tmp_path):
    checked = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0", "NUMBA_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", WORK], env=os.environ | checked, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
