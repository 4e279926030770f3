import numpy as np
import pytest

from snnpl_dask.estimate.stderr.redraw import draw_words, fixed_budget, independent

TARGETS, WIDTH = 40_000, 7
HASHES = np.random.default_rng(0).integers(2**64, size=TARGETS, dtype=np.uint64)


def kept(draw):
    entries = np.empty(TARGETS * (WIDTH + 1), np.uint32)
    count = draw(entries)
    return np.bincount(entries[:count], minlength=TARGETS * WIDTH).reshape(TARGETS, WIDTH)


@pytest.mark.parametrize("budget", [0.25, 2.0, 2.5, 6.5])
def test_a_fixed_budget_is_a_simple_random_sample_of_ranks_in_each_field(budget):
    words = draw_words(HASHES, int(np.ceil(budget)) + 1)
    first, second = (
        kept(lambda out, f=field: fixed_budget(words, f, budget, WIDTH, out)) for field in (0, 1)
    )
    counts = first.sum(axis=1)
    assert first.max() == 1
    assert set(counts) == {np.floor(budget), np.ceil(budget)}
    together = np.full((WIDTH, WIDTH), np.mean(counts * (counts - 1)) / (WIDTH * (WIDTH - 1)))
    np.fill_diagonal(together, budget / WIDTH)
    np.testing.assert_allclose(first.T @ first / TARGETS, together, atol=0.01)
    np.testing.assert_allclose(first.T @ second / TARGETS, (budget / WIDTH) ** 2, atol=0.01)


def test_independent_thinning_follows_each_pairs_chance_in_each_field():
    chances, words = np.linspace(0, 1, WIDTH), draw_words(HASHES, WIDTH)
    each = np.tile(chances, (TARGETS, 1))
    first, second = (kept(lambda out, f=field: independent(words, f, each, out)) for field in (5, 6))
    apart = np.outer(chances, chances)
    np.testing.assert_allclose(first.T @ first / TARGETS, apart + np.diag(chances - chances**2), atol=0.01)
    np.testing.assert_allclose(first.T @ second / TARGETS, apart, atol=0.01)
