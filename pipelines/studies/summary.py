"""From estimates to the paper's ratios. Monte Carlo errors come from resampling the fields."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import Any

import numpy as np

from pipelines.studies.scenarios import PARAMETERS, Scenario
from pipelines.studies.shared_graph import FULL
from pipelines.studies.units import VECCHIA, Estimates, Unit
from snnpl_dask.numerics.arrays import Floats, Ints

_RESAMPLES = 500


def summarise(units: Iterable[Unit]) -> list[dict[str, Any]]:
    """One row for each study, scenario and method. Lists are by parameter; a pair is a figure and its error."""
    found: dict[tuple[int, Scenario], Any] = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    for unit in units:
        found[unit.study, unit.scenario][unit.method][unit.repeat] += unit.estimates()
    rows = []
    for (study, scenario), methods in sorted(found.items(), key=lambda item: item[0][0]):
        baseline = _errors(scenario, methods[VECCHIA if study == 2 else FULL.name].values())
        for method, repeats in methods.items():
            errors, fits = (
                _errors(scenario, repeats.values()),
                [fit for each in repeats.values() for fit in each],
            )
            row = {"study": study, **asdict(scenario), "method": method, "fields": len(errors)}
            row["thinnings"] = len(repeats)
            row["unconverged"] = sum(not fit["converged"] for fit in fits)
            row["bias"], row["rmse"] = _rounded(errors.mean(axis=(0, 1))), _rounded(rmse(errors))
            row["ratio"] = rmse_ratio(errors, baseline)
            if len(repeats) > 1:
                row["thinning_percent"] = thinning_percent(errors)
            if study == 2:
                row["seconds"] = _rounded(np.median([fit["seconds"] for fit in fits]))
            rows.append(row)
    return rows


def _errors(scenario: Scenario, repeats: Iterable[Estimates]) -> Floats:
    """(fields, thinnings, parameters) differences from the truth."""
    table = [[[fit[name] - scenario.truth[name] for name in PARAMETERS] for fit in each] for each in repeats]
    return np.array(table).transpose(1, 0, 2)


def rmse(errors: Floats) -> Floats:
    return np.sqrt((errors**2).mean(axis=(0, 1)))


def rmse_ratio(errors: Floats, baseline: Floats) -> list[list[float]]:
    return _with_errors(lambda rows: rmse(errors[rows]) / rmse(baseline[rows]), len(errors))


def thinning_percent(errors: Floats) -> list[list[float]]:
    """The mean variance over one field's thinnings, as a share of the variance over fields and thinnings."""
    within = errors.var(axis=1, ddof=1)
    return _with_errors(
        lambda rows: 100 * within[rows].mean(axis=0) / errors[rows].var(axis=(0, 1), ddof=1), len(errors)
    )


def _with_errors(statistic: Callable[[Ints], Floats], fields: int) -> list[list[float]]:
    resamples = np.random.default_rng(0).integers(fields, size=(_RESAMPLES, fields))
    spread = np.std([statistic(rows) for rows in resamples], axis=0, ddof=1)
    return _rounded(np.column_stack([statistic(np.arange(fields)), spread]))


def _rounded(values: Any) -> Any:
    return np.vectorize(lambda value: float(f"{value:.4g}"))(values).tolist()
