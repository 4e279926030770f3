"""Threads, one worker and two workers give the same pairs and the same estimates."""

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import snnpl_dask as sn
from snnpl_dask.modelling.problem_setup import metric_for
from snnpl_dask.neighbours.pairs import Design, PairGraph
from snnpl_dask.runtime import run


@pytest.fixture
def each_way(two_workers):
    def results(call, one_worker=True):
        found = [call()]
        with Client(two_workers.scheduler_address) as client:
            found.append(call())
            if one_worker:
                with dask.annotate(workers=[min(client.nthreads())]):
                    found.append(call())
        return found

    return results


@pytest.mark.parametrize("thinning", ["fixed", "bernoulli"])
@pytest.mark.parametrize("name", ["grid.zarr", "points.zarr"])
def test_kept_pairs(each_way, inputs, name, thinning):
    def kept():
        data = sn.open(inputs / name)
        graph = PairGraph.draw(data, metric_for(data, None)[0], Design(10, 0.23, thinning))

        def ends(part):
            found = []
            for points, batch in graph.pairs(part):
                rows, slots = np.nonzero(batch.index >= 0)
                found.append(
                    np.hstack([points.coords[batch.rows[rows]], batch.pool.coords[batch.index[rows, slots]]])
                )
            return np.vstack(found)

        pairs = np.vstack(run.map_each(ends, graph.parts))
        assert len(pairs) == pytest.approx(2.3 * data.n, rel=0.02)
        return pairs

    here, *others = each_way(kept)
    assert all(np.array_equal(here, other) for other in others)


@pytest.mark.parametrize("evaluation", ["condensed", "pairs"])
def test_estimates(each_way, inputs, evaluation):
    here, *others = each_way(lambda: sn.fit(inputs / "points.zarr", evaluation=evaluation))
    assert here.converged and here.settings["evaluation"] == evaluation
    for other in others:
        assert (other.params, other.loglik, other.pairs) == (here.params, here.loglik, here.pairs)


@pytest.mark.parametrize(
    "model",
    [
        {"likelihood": "conditional", "stderr": "blocks"},
        {"likelihood": "vecchia", "neighbors": 8},
        {"anisotropic": True},
        {"covariance": "wendland", "trend": "linear"},
        {"covariance": "nested"},
        {"marginal": "sinh-arcsinh"},
        {"marginal": "tukey-h"},
        {"trend": "spline", "trend_size": 20, "stderr": "bootstrap", "replicates": 10},
    ],
    ids=lambda model: "-".join(map(str, model.values())),
)
def test_every_model_fits_predicts_and_simulates(each_way, inputs, model):
    at = np.random.default_rng(1).uniform(0, 40, (30, 2))

    def analyse():
        fit = sn.fit(inputs / "grid.tif", bbox=(0, 0, 40, 160), tile_size=2000, **model)
        return fit, xr.merge(
            [sn.predict(fit, at=at, krige_neighbors=20), sn.simulate(fit, at=at)], compat="override"
        )

    (fit, values), (cluster_fit, cluster_values) = each_way(analyse, one_worker=False)
    assert cluster_fit.params == pytest.approx(fit.params, rel=1e-9)
    if "stderr" in model or model.get("likelihood") == "vecchia":
        assert fit.stderr.keys() == set(fit.estimated)
        assert cluster_fit.stderr == pytest.approx(fit.stderr, rel=1e-9)
    assert np.isfinite(values.to_dataarray()).all()
    xr.testing.assert_allclose(cluster_values, values, rtol=1e-8)
