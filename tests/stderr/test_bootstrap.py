"""The bootstrap, against the Godambe matrix that dense algebra gives exactly."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import snnpl_dask as sn
from snnpl_dask.data.metric import Metric
from snnpl_dask.neighbours.pairs import Design, PairGraph
from snnpl_dask.simulation.circulant import Circulant
from tests.support.dense import matern, matern_field
from tests.support.estimators import planned
from tests.support.layouts import everything, grid_data, point_data
from tests.support.pairs import kept_pairs

PLANE, NAMES, NEIGHBOURS = Metric("planar", "unit"), ("scale", "sill", "smoothness"), 12


def observations(layout, tile_size=1000):
    if layout == "points":
        coords = np.random.default_rng(0).uniform(0, 22, (500, 2))
        return point_data(coords, matern_field(coords, 1.0, 0.8), tile_size)
    values = matern_field(np.indices((22, 22)).reshape(2, -1).T, 1.0, 0.8).reshape(22, 22)
    values[3:7, 5:9] = np.nan
    return grid_data(values, tile_size=tile_size)


def covariance(lags, params):
    return params["sill"] * matern(lags, params["scale"], params["smoothness"])


def rows_of(coords, design, data):
    return [cdist(ends, coords).argmin(axis=1) for ends in kept_pairs(PairGraph.draw(data, PLANE, design))]


def exact_variability(coords, i, j, params, chances=1.0, within=None):
    """J of (mean, *NAMES). A pair's score is z' A z / 2 plus a constant, with A = C⁻¹ C' C⁻¹ of its two values.

    Pairs are kept with `chances`: independently, or two of one target together with the chance `within`.
    """
    lags = cdist(coords, coords)
    whole, ends = covariance(lags, params), np.column_stack([i, j])
    block = (ends[:, :, None], ends[:, None, :])
    inverse, chances = np.linalg.inv(whole[block]), np.broadcast_to(chances, len(i))
    changes = [(covariance(lags[block], params | {n: params[n] + 1e-6}) - whole[block]) / 1e-6 for n in NAMES]
    forms, pulls = inverse @ np.array(changes) @ inverse, inverse.sum(axis=2)

    def variability(rows, weights):
        used, local = np.unique(ends[rows], return_inverse=True)
        local, part = local.reshape(-1, 2), whole[np.ix_(used, used)]
        summed = np.zeros((len(NAMES), *part.shape))
        for total, form in zip(summed, forms, strict=True):
            np.add.at(total, (local[:, :, None], local[:, None, :]), form[rows] * weights[:, None, None])
        pull = np.bincount(local.ravel(), (pulls[rows] * weights[:, None]).ravel())
        result = np.zeros((4, 4))
        result[0, 0], result[1:, 1:] = pull @ part @ pull, np.einsum("aij,bji->ab", *[summed @ part] * 2) / 2
        return result

    own = np.zeros((len(i), 4, 4))
    own[:, 0, 0], own[:, 1:, 1:] = (
        pulls.sum(axis=1),
        np.einsum("apij,bpji->pab", *[forms @ whole[block]] * 2) / 2,
    )
    total = variability(np.arange(len(i)), chances) + np.tensordot(chances - chances**2, own, 1)
    if within is not None:
        lists = sum(variability(np.flatnonzero(i == target), np.ones(NEIGHBOURS)) for target in np.unique(i))
        total += (within - chances[0] ** 2) * (lists - own.sum(axis=0))
    return total


def observed_information(coords, values, i, j, params):
    lags, names = np.linalg.norm(coords[i] - coords[j], axis=1), ("mean", *NAMES)

    def loglik(shift):
        at = {name: params[name] + step for name, step in zip(names, shift, strict=True)}
        v, c, a, b = at["sill"], covariance(lags, at), values[i] - at["mean"], values[j] - at["mean"]
        return -np.sum(np.log(v * v - c * c) + (v * (a * a + b * b) - 2 * c * a * b) / (v * v - c * c)) / 2

    steps = 1e-4 * np.eye(4)
    return (
        np.array(
            [[loglik(a - b) + loglik(b - a) - loglik(a + b) - loglik(-a - b) for a in steps] for b in steps]
        )
        / 4e-8
    )


@pytest.mark.parametrize(
    ("layout", "options"),
    [
        ("grid", {}),
        ("grid", {"thinning": "none", "simulator": "sequential"}),
        ("grid", {"thinning": "bernoulli", "pairs_per_obs": 3}),
        ("points", {"pairs_per_obs": 1.5}),
        ("points", {"hold_thinning": True}),
        ("points", {"thinning": "bernoulli", "lag_power": -1.0}),
    ],
    ids=str,
)
def test_it_converges_to_the_exact_sandwich(layout, options):
    data, options = observations(layout), {"neighbors": NEIGHBOURS, "stderr": "bootstrap", **options}
    fit, design = sn.fit(data, replicates=4000, **options), planned(data, **options)[1].design
    coords, values = everything(data)
    kept, candidates = rows_of(coords, design, data), rows_of(coords, Design(NEIGHBOURS, 1.0), data)
    chances, within = design.fraction, None
    if design.lag_power:
        weights = np.linalg.norm(coords[candidates[0]] - coords[candidates[1]], axis=1) ** design.lag_power
        chances = np.full(len(weights), 0.01) * weights
        for _ in range(50):
            chances = np.minimum(1, chances * design.fraction / chances.mean())
    elif design.thinning == "fixed":
        each, more = divmod(design.fraction * NEIGHBOURS, 1)
        within = each * (each - 1 + 2 * more) / (NEIGHBOURS * (NEIGHBOURS - 1))
    if "hold_thinning" in options:
        candidates, chances, within = kept, 1.0, None
    inverse = np.linalg.inv(observed_information(coords, values, *kept, fit.params))
    exact = inverse @ exact_variability(coords, *candidates, fit.params, chances, within) @ inverse
    sizes = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    assert fit.uncertainty.names == ("mean", *NAMES)
    np.testing.assert_allclose(fit.uncertainty.matrix / sizes, exact / sizes, atol=0.08)


def test_the_default_simulator_is_the_most_accurate_and_spectral_is_warned_of():
    grid, points = observations("grid"), observations("points")
    assert sn.fit(grid, stderr="bootstrap").settings["simulator"] == "circulant"
    assert "100 sequential fields" in repr(sn.fit(points, stderr="bootstrap"))
    assert any(
        "Spectral" in text for text in sn.fit(points, stderr="bootstrap", simulator="spectral").warnings
    )


def test_holding_the_thinning_changes_the_draws_unless_every_pair_is_kept():
    data = observations("points")

    def errors(**options):
        return [
            sn.fit(data, stderr="bootstrap", hold_thinning=hold, **options).stderr for hold in (False, True)
        ]

    redrawn, held = errors()
    assert redrawn != pytest.approx(held, rel=1e-3)
    redrawn, held = errors(thinning="none")
    assert redrawn == pytest.approx(held)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"simulator": "sequential"}, "bootstrap only"),
        ({"hold_thinning": True, "stderr": "blocks"}, "hold_thinning=True apply"),
        ({"simulator": "circulent", "stderr": "bootstrap"}, "Did you mean 'circulant'"),
        ({"simulator": "circulant", "stderr": "bootstrap"}, "needs a regular grid"),
    ],
)
def test_options_that_cannot_work_are_refused(options, message):
    with pytest.raises(sn.InputError, match=message):
        sn.fit(observations("points"), **options)


def test_a_few_cells_of_a_large_grid_are_simulated_alone():
    values = np.full((600, 600), np.nan)
    values[:20, :20] = matern_field(np.indices((20, 20)).reshape(2, -1).T, 1.0, 0.8).reshape(20, 20)
    assert sn.fit(grid_data(values), stderr="bootstrap").settings["simulator"] == "sequential"


def test_single_precision_serves_rough_fields_only(monkeypatch):
    data, asked, field = observations("grid"), set(), Circulant.field
    monkeypatch.setattr(Circulant, "field", lambda *given: asked.add(given[2]) or field(*given))
    single = sn.fit(data, stderr="bootstrap").stderr
    assert asked == {True}
    monkeypatch.setattr("snnpl_dask.estimate.stderr.bootstrap._ROUGH_ENOUGH", 0.9)
    assert sn.fit(data, stderr="bootstrap").stderr == pytest.approx(single, rel=1e-3)
    assert asked == {True, False}
