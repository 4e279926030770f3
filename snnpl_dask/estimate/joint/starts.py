"""Rough sizes and starting values of a joint model, from its tables of pairs."""

import itertools
import math

import numpy as np

from snnpl_dask.estimate.joint.pair_likelihood import PairLikelihood
from snnpl_dask.estimate.pairwise.starts import candidates
from snnpl_dask.estimate.pairwise.table import NODES
from snnpl_dask.estimate.space import Units
from snnpl_dask.model.parameter import Params


def rough_starts(likelihood: PairLikelihood) -> tuple[Units, list[dict[str, float]]]:
    setting = likelihood.setting
    problem, family = setting.problem, setting.problem.family
    linear = {
        "mean": float(problem.centring.means[0]),
        **dict.fromkeys(problem.coefficients, 0.0),
        **problem.fixed,
    }
    gram = likelihood.products[:2].sum(axis=(0, 1))
    linear = problem.centring.least_squares(gram + 1e-13 * np.diag(np.diag(gram)), linear, problem.free)
    units, within = _units(likelihood, linear)
    own = [name for name in family.spatial.parameters if name in setting.shaping]
    choices = _of_two_variables(units) if family.bivariate else _in_time(units, within, family.joint.name)  # type: ignore[union-attr]
    starts = []
    for spatial, choice in itertools.product(candidates(problem, units, own, linear), choices):
        start = spatial | {
            name: value * choice.get("share", 1)
            for name, value in spatial.items()
            if name in own and name in family.variances
        }
        start |= {name: choice[name] for name in setting.shaping if name in choice}
        start |= {name: value for name, value in problem.start.items() if name in setting.shaping}
        if "correlation" in problem.fixed:  # equal smoothnesses allow any
            pair = [name for name in ("smoothness", "secondary_smoothness") if name in start]
            given = [start[name] for name in pair if name in problem.fixed or name in problem.start]
            start |= {
                name: given[0]
                for name in pair
                if given and name in problem.free and name not in problem.start
            }
        starts += [start] * (start not in starts)
    return units, starts


def _units(likelihood: PairLikelihood, linear: Params) -> tuple[Units, float]:
    """And the share of the variance that shows within a step."""
    setting = likelihood.setting
    residual, bivariate = setting.problem.centring.residual(linear), setting.problem.family.bivariate
    counts, sums, differences = (
        each.reshape(-1, NODES).sum(axis=1)
        for each in (likelihood.counts, *(likelihood.products[:2] @ residual @ residual))
    )
    lags, key_lags = likelihood.lags[NODES // 2 :: NODES], likelihood.key_lags[::NODES]
    plain = ~likelihood.contrasts[::NODES]
    variance = float((sums + differences)[plain].sum() / (4 * counts[plain].sum())) or 1.0
    spacing = setting.data.slices.spacing
    alike = np.flatnonzero(
        (np.abs(key_lags - 1) > 0.5 if bivariate else key_lags < spacing / 2) & (lags > setting.lags[0])
    )
    if not len(alike):
        return Units(
            setting.lags[1] / 50 or 1.0, variance, 0.005 * variance, spacing, setting.factor**-2
        ), 1.0
    alike = alike[np.argsort(lags[alike], kind="stable")]
    passed = np.cumsum(counts[alike]) / counts[alike].sum()
    near, far = alike[: np.searchsorted(passed, 0.3) + 1], alike[np.searchsorted(passed, 0.97) :]
    short, long = (float(differences[each].sum() / (2 * counts[each].sum())) for each in (near, far))
    has_levels = "level_sill" in setting.problem.family.parameters
    within = float(np.clip(1.5 * long / variance, 1e-3, 0.9)) if has_levels else 1.0
    lag = math.exp(np.log(lags[near]) @ counts[near] / counts[near].sum())
    decorrelation = float(np.clip(short / (within * variance), 1e-8, 0.9))
    nugget = 0.01 * decorrelation * within * variance
    return Units(-lag / math.log1p(-decorrelation), variance, nugget, spacing, setting.factor**-2), within


def _in_time(units: Units, within: float, model: str) -> list[dict[str, float]]:
    common = {"nugget": 20 * units.nugget, "interaction": 0.5}
    if model != "persistent":
        return [common | {"time_scale": steps * units.time} for steps in (1, 8)]
    return [
        common
        | {
            "share": within / 2,
            "time_scale": units.time,
            "persistent_scale": factor * units.length,
            "persistent_sill": within * units.variance / 2,
            "persistent_smoothness": 0.5,
            "persistent_nugget": 10 * units.nugget,
            "level_sill": (1 - within) * units.variance,
            "level_time_scale": units.time,
        }
        for factor in (0.3, 3)
    ]


def _of_two_variables(units: Units) -> list[dict[str, float]]:
    return [
        {
            "nugget": 30 * units.nugget,
            "secondary_sill": units.second * units.variance,
            "secondary_smoothness": 0.5,
            "secondary_nugget": 30 * units.nugget * units.second,
            "correlation": correlation,
            "nugget_correlation": 0.0,
        }
        for correlation in (-0.5, 0.5)
    ]
