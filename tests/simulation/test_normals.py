import numpy as np
from scipy import special, stats

from snnpl_dask.data.hashing import salt, uniform
from snnpl_dask.simulation.normals import normals, scaled_pairs


def test_hashed_normals_are_the_quantiles_of_the_hashed_uniforms():
    hashes = np.random.default_rng(0).integers(2**64, size=300, dtype=np.uint64)
    expected = special.ndtri([[uniform(word, draw) for draw in range(7, 27)] for word in hashes])
    np.testing.assert_allclose(normals(hashes, 7, np.empty((300, 20))), expected, atol=1e-9)


def test_pairs_are_independent_normals_of_the_given_sd():
    n = 500_000
    deviations, draws = np.linspace(1, 3, n), np.empty((n, 2))
    scaled_pairs(salt(0, "test"), 0, deviations, draws.ravel())
    draws /= deviations[:, None]
    for sample in (draws[:, 0], draws[:, 1], draws @ [0.6, 0.8], (draws[1:, 0] - draws[:-1, 1]) / 2**0.5):
        assert stats.kstest(sample, "norm").pvalue > 1e-3
    assert 35 < (np.abs(draws) > 4).sum() < 95  # 63 expected


def test_pairs_continue_one_stream():
    whole, tail = np.empty(200), np.empty(120)
    scaled_pairs(salt(0, "test"), 0, np.ones(100), whole)
    scaled_pairs(salt(0, "test"), 40, np.ones(60), tail)
    np.testing.assert_array_equal(whole[80:], tail)
