"""Adaptive thinning spends the same budget where observations are sparse."""

import numpy as np
import pytest

import snnpl_dask as sn

RNG = np.random.default_rng(0)
CENTRES = RNG.uniform(20, 130, (8, 2))
COORDS = np.vstack(
    [RNG.uniform(0, 150, (900, 2)), CENTRES[RNG.integers(8, size=5100)] + RNG.normal(0, 2, (5100, 2))]
)
TRUTH = {"scale": 5, "sill": 1, "smoothness": 0.8}


def test_on_clustered_points_the_sill_is_far_better_at_the_same_budget():
    fields = sn.simulate(at=COORDS, fix=TRUTH, realizations=12).data_vars.values()
    errors = {}
    for thinning in ("fixed", "adaptive"):
        fits = [
            sn.fit(sn.from_arrays(COORDS, field.values), thinning=thinning, no_check=True) for field in fields
        ]
        assert fits[0].pairs == pytest.approx(12_000, rel=0.01)
        errors[thinning] = np.sqrt(np.mean([(fit.params["sill"] - 1) ** 2 for fit in fits]))
    assert errors["adaptive"] < 0.6 * errors["fixed"]


@pytest.mark.parametrize("stderr", ["blocks", "bootstrap"])
def test_tiles_change_nothing_and_standard_errors_work(stderr):
    values = sn.simulate(at=COORDS, fix=TRUTH).value.values
    options = {"thinning": "adaptive", "stderr": stderr, "replicates": 30}
    first, second = (
        sn.fit(sn.from_arrays(COORDS, values, tile_size=size), **options) for size in (700, None)
    )
    assert first.pairs == second.pairs and first.stderr == pytest.approx(second.stderr, rel=1e-4)
    assert 0.04 < first.stderr["sill"] < 0.3
