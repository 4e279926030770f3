"""Estimators called directly, below the checks and the advice of a whole fit."""

from dataclasses import replace

from snnpl_dask.estimate.estimator import estimate
from snnpl_dask.modelling.problem_setup import prepare
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.settings.plan import facts_of, plan


def planned(data, **options):
    """The problem and the estimator that these options give."""
    found = plan(FitOptions(**options), facts_of(data))
    return prepare(data, found.options).problem, found.estimator


def by_vecchia(data, quick=False, journal=None, **options):
    problem, estimator = planned(data, likelihood="vecchia", **options)
    return estimate(problem, replace(estimator, quick=quick), journal)
