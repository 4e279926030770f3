"""Every pair of options, on every kind of data, gives sound answers or a refusal whose advice works.

The plan is pure, so it judges each pair by itself. The pairs that it accepts, and what its advice makes of the others,
are then packed into as few whole runs as a seeded greedy search finds.
"""

import functools
import itertools
import random

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import snnpl_dask as sn
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.settings.plan import facts_of, plan
from snnpl_dask.settings.refusals import Refusal
from tests.support import joint

KINDS = ("points", "grid", "series", "cube")
READ = {"error": ["sd"], "covariate": ["height"], "secondary": ["other"]}
FIT = {
    "auto": [True],
    "covariance": ["exponential", "spherical", "wendland", "nested", "two-matern"],
    "anisotropic": [True],
    "marginal": ["log", "box-cox", "censored", "sinh-arcsinh", "tukey-h"],
    "time_model": ["separable", "gneiting"],
    "local": ["variance", "all"],
    "kriging": ["ordinary", "universal"],
    "nugget": [True],
    "trend": ["linear", "spline"],
    "likelihood": ["conditional", "vecchia"],
    "pairs_per_obs": [3],
    "fraction": [0.7],
    "thinning": ["bernoulli", "adaptive", "none"],
    "lag_power": [-1],
    "evaluation": ["condensed", "pairs"],
    "stderr": ["blocks", "bootstrap"],
    "simulator": ["circulant", "sequential"],
    "hold_thinning": [True],
    "outliers": ["drop"],
}
PREDICT = {"noise_free": [True]}
CHOICES = [(name, value) for name, values in (READ | FIT | PREDICT).items() for value in values]


@functools.cache
def whole(kind):
    """Positive values with a covariate, known errors and a second variable, in a table or a dataset."""
    rng, in_time = np.random.default_rng(0), kind in ("series", "cube")
    steps, side = (4, 7) if in_time else (1, 12)
    time, y, x = np.indices((steps, side, side), dtype=float)
    if kind in ("points", "series"):
        x, y = (each + rng.uniform(0, 0.9, (side, side)) for each in (x, y))
    rows = np.column_stack([x.ravel(), y.ravel(), time.ravel()])
    field, second = (joint.exact_values(rows, joint.MODELS["separable"], seed) for seed in (1, 2))
    height = np.sin(rows[:, 0]) + np.cos(rows[:, 1] / 2)
    table = joint.table(rows, np.exp((field + height / 2) / 4)).assign(
        height=height, sd=rng.uniform(0.02, 0.08, len(rows)), other=field + second / 2 + 9
    )
    table.loc[rng.random(len(rows)) < 0.1, "z"] = np.nan
    table = table.assign(t=pd.Timestamp("2021-03-01") + pd.to_timedelta(table.t, "D"))
    table = table if in_time else table.drop(columns="t")
    return table if kind in ("points", "series") else xr.Dataset.from_dataframe(table.set_index(axes(table)))


def axes(table):
    return [name for name in ("t", "y", "x") if name in table]


@functools.cache
def opened(kind, read):
    given = whole(kind)
    named = {"value" if kind in ("points", "series") else "variable": "z"}
    return sn.open(given, **named, **dict(read), time="t" if "t" in given else None)


def part(options, names):
    return {name: value for name, value in options.items() if name in names}


def data_for(kind, options):
    return opened(kind, tuple(sorted(part(options, READ).items())))


@functools.cache
def refusal(kind, choices):
    options = dict(choices)
    try:
        plan(FitOptions(**part(options, FIT)), facts_of(data_for(kind, options)))
    except Refusal as error:
        return error
    return None


def advised(kind, options):
    """The options once the advice of each refusal is followed. No refusal may come twice."""
    seen = set()
    while error := refusal(kind, frozenset(options.items())):
        assert error.changes and str(error) not in seen, f"{options}: {error}"
        seen.add(str(error))
        options = {name: value for name, value in (options | error.changes).items() if value is not None}
    return options


def pairs(kind):
    """Data in time has no second variable: that is refused as it is read."""
    choices = [each for each in CHOICES if each[0] != "secondary" or kind in ("points", "grid")]
    return [dict(two) for two in itertools.combinations(choices, 2) if two[0][0] != two[1][0]]


def runs(kind):
    """Sets of options that the plan accepts, and that between them hold every pair as it is advised."""
    left = list({frozenset(advised(kind, pair).items()): None for pair in pairs(kind)})
    random.Random(0).shuffle(left)
    while left:
        run = left[0]
        for other in left:
            joined = run | other
            if len(dict(joined)) == len(joined) and not refusal(kind, joined):
                run = joined
        left = [each for each in left if not each <= run]
        yield dict(sorted(run))


def check(kind, options):
    fit = sn.fit(data_for(kind, options), **part(options, FIT), replicates=20, trend_size=6)
    assert np.isfinite([fit.loglik, *fit.params.values(), *(fit.stderr or {}).values()]).all()
    given = whole(kind)
    where = (
        {"at": given[given.z.isna()].drop(columns="z")} if kind in ("points", "series") else {"fill": True}
    )
    found = fit.predict(
        **where, **part(options, PREDICT), quantile=[0.1, 0.9], exceed=[1.7], krige_neighbors=20
    )
    mean, variance, low, high, chance = (each.values for each in found.data_vars.values() if each.ndim)
    known = np.isfinite(mean)
    assert known.mean() > 0.95 and np.isfinite([low, high, variance, chance])[:, known].all()
    assert ((low <= high) & (variance >= 0) & (chance >= 0) & (chance <= 1))[known].all()
    assert (low < high).any() and 0.5 < np.nanmedian(mean) < 5


@pytest.mark.parametrize("kind", KINDS)
def test_every_pair_of_options_works_or_is_refused_with_advice_that_works(kind):
    failures = []
    for options in runs(kind):
        try:
            check(kind, options)
        except Exception as error:
            failures.append(f"{options}: {error!r}")
    assert failures == []


def test_a_second_variable_in_time_is_refused_as_it_is_read():
    with pytest.raises(sn.InputError, match="secondary"):
        opened("series", (("secondary", "other"),))
