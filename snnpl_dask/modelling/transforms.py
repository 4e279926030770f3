"""The parameters of a marginal's transform, which are settled before the covariance."""

from dataclasses import replace

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.points import SIDE, concatenate
from snnpl_dask.data.sampling import draw_share
from snnpl_dask.data.steps import fullest_step
from snnpl_dask.errors import InputError
from snnpl_dask.model.marginals.power import LAMBDA, LEAST_POWER
from snnpl_dask.model.transform import PowerTransform
from snnpl_dask.modelling.covariates import redundant
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime import run
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.wording import opt

_SAMPLE = 50_000  # values behind a censored marginal's lambda


def transform_params(data: Data, metric: Metric, options: FitOptions) -> dict[str, float]:
    """The floor of censored values, or Box-Cox's lambda."""
    limit, least = data.source.detection_limit, float(data.summary.least[0])
    if options.marginal == "censored":
        limit = None if SIDE in data.source.attribute_names else limit  # each value then keeps its own
        floor = next(
            each
            for each in (options.censor_below, options.fix.get("floor"), limit, least)
            if each is not None
        )
        if limit is not None and floor < limit:
            raise InputError(
                f"Some values are known only to be below {limit:g}. Raise {opt('censor_below')} to that."
            )
        if options.likelihood == "vecchia" and "lambda" not in options.fix:
            return {"floor": floor, "lambda": _censored_power(data, floor, options.seed)}
        return {"floor": floor}
    if options.marginal != "box-cox":
        return {}
    return {
        "lambda": options.fix["lambda"] if "lambda" in options.fix else _best_power(data, metric, options)
    }


def _censored_power(data: Data, floor: float, seed: int) -> float:
    """Estimate lambda from the histogram of censored values: by the likelihood of a sample, taken as independent."""
    from scipy.optimize import minimize
    from scipy.special import log_ndtr

    some = data.thinned(draw_share(data.frame, min(1.0, _SAMPLE / data.n), seed, "power"), 1.0)
    points = concatenate(run.map_each(some.read, data.tiles))
    points = points.take(np.lexsort([points.sides, points.values]))
    values, signs = np.maximum(points.values, floor) - min(floor, 0.0), np.where(points.sides > 0, -1, 1)
    exact = (points.values > floor) & (points.sides == 0)
    if len(np.unique(values[exact])) < 5:
        raise InputError(
            f"Too few values lie above the floor of {floor:g} for a fit. Check {opt('censor_below')}."
        )
    values = values / np.median(values[exact])

    def deviance(point: Floats) -> float:
        power, mean, log_sd = point
        transform = PowerTransform(power)
        scores = (transform.forward(values) - mean) / np.exp(log_sd)
        densities = transform.log_derivative(values[exact]) - scores[exact] ** 2 / 2 - log_sd
        return -float(densities.sum() + log_ndtr((signs * scores)[~exact]).sum()) / len(values)

    powers = (LEAST_POWER * (floor <= 0), LAMBDA.search[1])
    return round(float(minimize(deviance, [0.5, 0.0, 0.0], bounds=[powers, (None, None), (-20, 20)]).x[0]), 3)


def _best_power(data: Data, metric: Metric, options: FitOptions) -> float:
    """Estimate Box-Cox's lambda.

    It maximises Vecchia's likelihood of a bounded sample, with the Jacobian, over all the other parameters.
    """
    from scipy.optimize import minimize_scalar

    from snnpl_dask.estimate.estimator import Estimator, estimate
    from snnpl_dask.estimate.problem import Problem
    from snnpl_dask.neighbours.pairs import Design
    from snnpl_dask.validation.patches import Patches

    data = data if data.source.clock is None else fullest_step(data)
    patches, family = Patches.of(data, metric, 12, 400, options.seed), options.family.spatial
    values, variances = patches.points.values, family.variances
    # A fixed variance or mean is of one transform only.
    fixed = {
        name: value
        for name, value in options.fixed.items()
        if name in family.shaping and not (name in variances and value)
    }

    names = tuple(f"covariate {at}" for at in range(len(data.source.covariate_names)))
    fixed |= dict.fromkeys(redundant(patches.data, names, ()), 0.0)

    def deviance(power: float) -> float:
        transform = PowerTransform(power)
        sample = patches.data.then(transform)
        problem = Problem(sample, metric, replace(family.transformed, anisotropic=False), names, fixed)
        found = estimate(
            problem, Estimator(Design(min(20, sample.n - 1), 1.0, seed=options.seed), "vecchia", quick=True)
        )
        return -found.loglik - float(transform.log_derivative(values).sum())

    low, high = family.parameters["lambda"].search
    best = float(minimize_scalar(deviance, bounds=(low, high), options={"xatol": 0.02}).x)
    return low if best < low + 0.02 else best
