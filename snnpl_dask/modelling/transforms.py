"""The parameters of a marginal's transform, which are settled before the covariance."""

from dataclasses import replace

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.steps import fullest_step
from snnpl_dask.errors import InputError
from snnpl_dask.model.transform import PowerTransform
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.wording import opt


def transform_params(data: Data, metric: Metric, options: FitOptions) -> dict[str, float]:
    """The floor of censored values, or Box-Cox's lambda."""
    limit, least = data.source.detection_limit, float(data.summary.least[0])
    if not options.family.marginal.exact:
        floor = next(
            each
            for each in (options.censor_below, options.fix.get("floor"), limit, least)
            if each is not None
        )
        if limit is not None and floor < limit:
            raise InputError(
                f"Some values are known only to be below {limit:g}. Raise {opt('censor_below')} to that."
            )
        return {"floor": floor}
    if options.marginal != "box-cox":
        return {}
    return {
        "lambda": options.fix["lambda"] if "lambda" in options.fix else _best_power(data, metric, options)
    }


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

    def deviance(power: float) -> float:
        transform = PowerTransform(power)
        sample = patches.data.then(transform)
        flat = sample.summary.sd[1:] == 0  # a rare class can be absent from the patches
        if flat.any():
            sample = sample.then(lambda points: replace(points, covariates=points.covariates[:, ~flat]))
        names = tuple(f"covariate {at}" for at in range(int((~flat).sum())))
        problem = Problem(sample, metric, replace(family.transformed, anisotropic=False), names, fixed)
        found = estimate(
            problem, Estimator(Design(min(20, sample.n - 1), 1.0, seed=options.seed), "vecchia", quick=True)
        )
        return -found.loglik - float(transform.log_derivative(values).sum())

    low, high = family.parameters["lambda"].search
    best = float(minimize_scalar(deviance, bounds=(low, high), options={"xatol": 0.02}).x)
    return low if best < low + 0.02 else best
