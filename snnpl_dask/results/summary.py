"""A fit in words and rows, for the terminal, a notebook and the report."""

import math
from dataclasses import dataclass
from html import escape

from snnpl_dask.data.hashing import Frame
from snnpl_dask.estimate.diagnose import beyond_the_data
from snnpl_dask.model.trend import PLANE_NAMES
from snnpl_dask.results import markup
from snnpl_dask.results.fitted_model import FittedModel
from snnpl_dask.results.markup import number
from snnpl_dask.units import readable_unit, squared_unit, with_unit

_VAST = 1e12  # an interval whose ends differ by this factor is not worth its digits


@dataclass(frozen=True)
class Row:
    name: str
    estimate: str
    unit: str
    stderr: str
    interval: str  # "fixed" for a parameter that was not estimated


def _mean_digits(mean: float, variance: float) -> int:
    """The significant digits in which to show the mean: enough for a ten-thousandth of the standard deviation."""
    return min(max(5 + round(math.log10(abs(mean) / math.sqrt(variance) + 1e-9)), 2), 12)


def title(fit: FittedModel) -> str:
    family = fit.model.field.family
    words = ["anisotropic"] * family.anisotropic + [family.marginal.name] * (not family.gaussian)
    words += family.structure.name.split()
    second = f" with {fit.data.secondary['name']}" if fit.data.secondary else ""
    likelihood = {"vecchia": "Vecchia", "conditional": "conditional pairwise"}.get(
        fit.settings["likelihood"], "pairwise"
    )
    return f"{fit.data.name}{second}: {' '.join([*words, family.covariance.name])} covariance, {likelihood} likelihood"


def rows(fit: FittedModel) -> list[Row]:
    """Each parameter and coefficient as text."""
    value_unit = None if fit.model.transform else fit.data.value_unit
    units = {
        "length": readable_unit(fit.distance_unit),
        "value": readable_unit(value_unit),
        "variance": squared_unit(value_unit),
        "degrees": "degrees",
        "time": readable_unit(fit.model.clock.unit) if fit.model.clock else "",
    }
    parameters, errors, intervals = fit.model.field.family.parameters, fit.stderr or {}, fit.intervals or {}
    table = []
    for name, value in (fit.params | fit.coefficients).items():
        fixed = name not in fit.estimated and (name in parameters or not fit.trend)
        ends = intervals.get(name, [])
        error, interval = number(errors[name], 3) if name in errors else "", " to ".join(map(number, ends))
        if fixed:
            sampled = name == "secondary_mean" and name not in fit.settings.get("fix", ())
            interval = "sample mean" if sampled else "fixed"
            if fit.model.trend.tuning and name not in {
                *parameters,
                *PLANE_NAMES,
                *fit.settings.get("fix", ()),
            }:
                interval = "shrunk"
        elif ends and name in parameters and name != "mean" and 0 < _VAST * ends[0] < ends[1]:
            error, interval = "", "unknown"
        estimate = number(value, _mean_digits(value, fit.model.field.variance) if name == "mean" else 5)
        unit = units.get(parameters[name].unit, "") if name in parameters else ""
        table.append(Row(name, estimate, unit, error, interval))
    return table


def range_is_measured(fit: FittedModel) -> bool:
    """Whether the data reach far enough to measure the practical range."""
    west, south, east, north = fit.data.bounds
    extent = fit.model.plain_metric.extent(Frame(west, south, east, north, fit.data.geographic))
    return not beyond_the_data(fit.practical_range, extent)


def ranked_covariates(fit: FittedModel) -> list[tuple[str, float]]:
    """The covariates with their importance, the greatest first."""
    return sorted(fit.importance.items(), key=lambda each: -each[1])


def notes(fit: FittedModel) -> list[str]:
    """The lines that follow the table of estimates."""
    reach = with_unit(number(fit.practical_range, 4), fit.distance_unit)
    doubt = "" if range_is_measured(fit) else ", farther than the data can measure"
    lines = [f"Practical range (correlation 0.05): {reach}{doubt}"]
    if fit.trend:
        lines.append(
            f"Spline trend: R² {fit.trend['r_squared']:.4f}, {fit.trend['size']} basis functions, "
            f"{fit.trend['degrees_of_freedom']:.1f} effective degrees of freedom"
        )
    if (smooth := fit.model.trend.smooth) is not None:
        lines.append(
            f"Beside their slopes, the covariates have smooth effects, from {len(smooth.weights):,} observations."
        )
    if len(fit.importance) > 1 and any(fit.importance.values()):
        leading = ", ".join(f"{name} {share:.0%}" for name, share in ranked_covariates(fit)[:5])
        lines.append(f"The most important covariates: {leading}")
    if fit.uncertainty is not None:
        condition = ", conditional on the fitted trend" if fit.trend or fit.model.trend.tuning else ""
        lines.append(f"Standard errors and 95% intervals: {_method(fit, fit.uncertainty.method)}{condition}")
    if (local := fit.model.local) is not None:
        windows = (
            f", and its other parameters between {len(local.windows.centres):,} windows"
            if local.windows
            else ""
        )
        lines.append(
            f"These are the estimates for the whole. The variance changes from place to place{windows}."
        )
    if (check := fit.check) is not None:
        rmse = math.inf if check["rmse"] is None else check["rmse"]
        lines.append(
            f"Check on {check['n']:,} left-out values {'passed' if check['passed'] else 'FAILED'}: "
            f"RMSE {number(rmse, 4)} (inverse distance {number(check['idw_rmse'], 4)}), "
            f"{check['coverage']:.0%} inside their 95% interval"
        )
    lines += fit.notes
    outcome = "converged" if fit.converged else "DID NOT CONVERGE"
    lines.append(
        f"n {fit.n:,}, pairs {fit.pairs:,}, log-likelihood {fit.loglik:,.2f}; "
        f"{outcome if fit.estimated else 'evaluated'} in {fit.seconds:.2f} s"
    )
    return lines


def _method(fit: FittedModel, name: str) -> str:
    settings = fit.settings
    if name == "blocks" and "blocks" in settings:
        return f"sandwich of {settings['blocks']} blocks"
    if name == "bootstrap" and settings.get("simulator"):
        held = ", thinning held" if settings.get("hold_thinning") else ""
        return f"score bootstrap of {settings['replicates']:,} {settings['simulator']} fields{held}"
    return "from the information matrix" if name == "information" else name


def describe(fit: FittedModel) -> str:
    table = rows(fit)
    cells = [
        [row.name, row.estimate, row.unit, row.stderr and f"± {row.stderr}", row.interval] for row in table
    ]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join(
            cell.rjust(width) if at == 1 else cell.ljust(width)
            for at, (cell, width) in enumerate(zip(line, widths, strict=True))
            if width
        )
        for line in cells
    ]
    return "\n".join([title(fit), *(f"  {line}".rstrip() for line in lines), *notes(fit)])


def estimate_cells(fit: FittedModel) -> list[list[str]]:
    last = "95% interval" if fit.uncertainty else ""
    return [["parameter", "estimate", "unit", "standard error", last]] + [
        [row.name, row.estimate, row.unit, row.stderr, row.interval] for row in rows(fit)
    ]


def fit_card(fit: FittedModel) -> str:
    lines = [*notes(fit), *(f"Warning: {warning}" for warning in fit.warnings)]
    # The classes stop a notebook from reading dollar signs in names as mathematics.
    return (
        '<div class="tex2jax_ignore mathjax_ignore">'
        f"<p><b>{escape(title(fit))}</b></p>{markup.table(estimate_cells(fit))}{markup.bullets(lines)}</div>"
    )
