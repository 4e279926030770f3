"""Fit the field behind values that are not exact.

Expectation propagation and Vecchia's likelihood of its pseudo-values take turns. Where they settle, the score of the
pseudo-values is that of expectation propagation's own approximation to the likelihood (Seeger 2005).
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points, concatenate
from snnpl_dask.data.sampling import draw_share
from snnpl_dask.estimate.estimator import Estimator, estimate
from snnpl_dask.estimate.problem import Estimate, Problem
from snnpl_dask.kriging.propagation import pseudo_data
from snnpl_dask.model.family import Family
from snnpl_dask.model.field import Field
from snnpl_dask.model.marginals.base import Tilted
from snnpl_dask.model.marginals.counted import DISPERSION
from snnpl_dask.model.marginals.power import Inexact
from snnpl_dask.model.parameter import Params
from snnpl_dask.model.spatial import Model
from snnpl_dask.model.trend import Trend
from snnpl_dask.runtime import progress, run

_MOST_TURNS = 15
_SWEEPS = 5  # in each turn
_SETTLED = 0.05  # a change in the log-likelihood, which is a third of a standard error in one parameter
_SETTLED_EACH = 2e-5  # or so much for each observation
_SAMPLE = 10_000  # observations behind the dispersion


def estimate_latent(problem: Problem, estimator: Estimator) -> Estimate:
    """Estimate the parameters of a problem whose values are not exact."""
    own = [each.name for each in problem.family.marginal.parameters]
    held = {name: problem.fixed.get(name, 0.0) for name in own}
    latent = replace(
        problem,
        family=problem.family.transformed,
        fixed={name: value for name, value in problem.fixed.items() if name not in own},
        start={name: value for name, value in problem.start.items() if name not in own},
        near={name: value for name, value in problem.near.items() if name not in own},
    )
    estimator, disperses = replace(estimator, quick=True), DISPERSION.name in problem.free
    # Extra variation among counts first shows as a nugget, which is fitted together with the range.
    stand_in = disperses and latent.fixed.get("nugget") == 0
    first = replace(latent, fixed={k: v for k, v in latent.fixed.items() if k != "nugget" or not stand_in})
    found = estimate(replace(first, data=_scanned(_unrelated(problem, held), problem.data, 0)), estimator)
    params, before, settled = found.params | held, -math.inf, False
    if stand_in:
        params |= {"nugget": 0.0, DISPERSION.name: params["nugget"]}
    for turn in range(_MOST_TURNS):
        progress.report("Fitting the field behind the values", turn)
        model = _model(problem, params)
        data = _scanned(model, problem.data, _SWEEPS)
        found = estimate(
            replace(latent, data=data, near={name: params[name] for name in latent.free}), estimator
        )
        excess = run.map_reduce(partial(_excess, model, data), data.tiles)
        loglik = found.loglik + excess * found.details["conditionals"] / data.n
        params |= found.params
        if disperses:
            params[DISPERSION.name] = _best_dispersion(model, data, estimator.design.seed)
        if settled := not problem.free or abs(loglik - before) < max(_SETTLED, _SETTLED_EACH * data.n):
            break
        before = loglik
    return replace(found, params=params, loglik=loglik, converged=found.converged and settled)


def _scanned(model: Model, data: Data, sweeps: int) -> Data:
    return Data.scan(pseudo_data(model, data, sweeps).source)


def _model(problem: Problem, params: Params) -> Model:
    field = Field(problem.family, {name: params[name] for name in problem.family.parameters})
    slopes = {name: params[name] for name in problem.coefficients}
    return Model(field, problem.metric, Trend(problem.coefficients, coefficients=slopes))


def _unrelated(problem: Problem, own: Params) -> Model:
    """A first model, in space alone, with the mean and the variance of the roughly transformed values."""
    marginal = problem.family.marginal
    transform = marginal.transform(own)
    assert transform is not None
    rough = problem.data.then(transform).summary
    params = {
        "mean": float(rough.mean[0]),
        "scale": 1.0,
        "sill": float(rough.sd[0]) ** 2 or 1.0,
        "nugget": 0.0,
    }
    plain = replace(problem, family=Family.named("exponential", marginal.name))
    return _model(plain, {**params, **own, **dict.fromkeys(problem.coefficients, 0.0)})


def _tilted(model: Model, pseudo: Points, changes: Params) -> Tilted:
    marginal, kept = model.field.family.marginal, pseudo.attributes
    assert isinstance(marginal, Inexact)
    observed, params = replace(pseudo, values=kept["observed"]), {**model.field.params, **changes}
    return marginal.tilted(observed, kept["cavity_mean"], kept["cavity_variance"], params)


def _excess(model: Model, data: Data, tile: int) -> float:
    """The log-likelihood of a tile's observations less that of their pseudo-values, each given its cavity."""
    points = data.read(tile)
    points = points.take(points.attributes["error"] > 0)
    variances = points.attributes["cavity_variance"] + points.attributes["error"] ** 2
    squares = (points.values - points.attributes["cavity_mean"]) ** 2 / variances
    return float(np.sum(_tilted(model, points, {}).evidence + (squares + np.log(2 * np.pi * variances)) / 2))


def _best_dispersion(model: Model, data: Data, seed: int) -> float:
    """The dispersion under which a sample of the counts is likeliest, each given its cavity."""
    from scipy.optimize import minimize_scalar

    some = data.thinned(draw_share(data.frame, min(1.0, _SAMPLE / data.n), seed, "dispersion"), 1.0)
    points = concatenate(run.map_each(some.read, data.tiles))

    def deviance(log: float) -> float:
        return -float(_tilted(model, points, {DISPERSION.name: math.exp(log)}).evidence.sum())

    return math.exp(minimize_scalar(deviance, bounds=np.log(DISPERSION.search), options={"xatol": 0.01}).x)
