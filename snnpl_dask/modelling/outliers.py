"""Handle suspected outliers: record them, name them in a warning, and drop them from the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import SIDE, Points
from snnpl_dask.data.slices import Clock
from snnpl_dask.io.source.dates import text_of
from snnpl_dask.model.spatial import Model
from snnpl_dask.model.spikes import NEIGHBOURS, Spike, Spikes
from snnpl_dask.modelling.problem_setup import metric_for
from snnpl_dask.neighbours.search import nearest
from snnpl_dask.numerics.arrays import Floats, Mask
from snnpl_dask.results.fitted_model import DataRecord, FittedModel
from snnpl_dask.runtime import run
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.validation.suspects import find_suspects
from snnpl_dask.wording import opt

Suspect = dict[str, Any]

_LISTED = 5  # in the warning


@dataclass(frozen=True, eq=False)
class Screening:
    """The suspects of some data, found before it is fitted."""

    data: Data
    options: FitOptions
    suspects: list[Suspect]
    whole: bool = True  # every observation was looked at

    @classmethod
    def of(cls, data: Data, options: FitOptions) -> "Screening":
        # A count may be far from its neighbours by chance, and a limit by the laboratory's choice.
        if options.family.marginal.counted or SIDE in data.source.attribute_names:
            return cls(data, options, [])
        found = find_suspects(data, metric_for(data, options.distance)[0], _leaves_out(options))
        if found is None:
            return cls(data, options, [])
        points, clock = found.points, data.source.clock
        table = np.column_stack([points.coords, points.values, found.expected]).tolist()
        suspects: list[Suspect] = [
            dict(zip(("x", "y", "value", "expected"), row, strict=True)) for row in table
        ]
        numbers = getattr(data.source, "row_numbers", None)
        for at, row in enumerate(numbers(points, found.expected) if numbers else [None] * len(points)):
            if row is not None:
                suspects[at]["row"] = row
            if clock is not None:
                suspects[at]["time"] = _time(float(points.keys[at]), clock)
        return cls(data, options, suspects, found.screened)

    def fitted(self) -> Data:
        """The data that the model is to be chosen and estimated from."""
        return without_suspects(self.data, self.suspects) if _leaves_out(self.options) else self.data

    def named(self, fit: FittedModel) -> FittedModel:
        """Add the suspects and their warning to a fit, and record it as a model of all the data that was read."""
        if not self.suspects:
            return fit
        positive = fit.model.transform is not None and fit.model.exact
        suspects = [
            each | {"dropped": self.options.outliers == "drop" or (positive and each["value"] <= 0)}
            for each in self.suspects
        ]
        return replace(
            fit,
            suspects=suspects,
            n=self.data.n - sum(each["dropped"] for each in suspects),
            data=DataRecord.of(self.data),
            warnings=[*fit.warnings, f"{_listed(suspects, self.whole)} {_fate(suspects, self.options)}"],
        )


def _leaves_out(options: FitOptions) -> bool:
    return options.auto or options.outliers == "drop"


def _time(time: float, clock: Clock) -> str | float:
    return time if clock.calendar is None else text_of(time, clock)


def _listed(suspects: Sequence[Suspect], whole: bool) -> str:
    def described(each: Suspect) -> str:
        place = f"at {each['x']:.8g}, {each['y']:.8g}" + (f", time {each['time']}" if "time" in each else "")
        place = f"in row {each['row']} ({place})" if "row" in each else place
        return f"{each['value']:.6g} {place}, where about {each['expected']:.4g} was expected"

    count = len(suspects)
    subject = (
        "1 value is a suspect, far from its"
        if count == 1
        else f"{count:,} values are suspects, far from their"
    )
    more = f"; and {count - _LISTED:,} more, which the model file lists" * (count > _LISTED)
    limit = " In so much data only the extreme values are searched, so there may be others." * (not whole)
    return f"{subject} neighbours: {'; '.join(map(described, suspects[:_LISTED]))}{more}.{limit}"


def _fate(suspects: Sequence[Suspect], options: FitOptions) -> str:
    if options.outliers == "drop":
        return "Suspects are left out of the fit and of its predictions."
    if not options.auto:
        return (
            f"Suspects count in this fit. If they are errors, correct them or give {opt('outliers', 'drop')}."
        )
    unfit = sum(each["dropped"] for each in suspects)
    if unfit == len(suspects):
        return "Suspects are left out of the fit and of its predictions, as the model is of positive values."
    but = f", but for {unfit:,} that a model of positive values cannot hold" * (unfit > 0)
    return (
        f"Suspects did not shape the model, and they stay in the map around their own places{but}. "
        f"If they are errors, correct them or give {opt('outliers', 'drop')}."
    )


def _single(numbers: Floats) -> Any:
    """Round to single precision, in which a store may hold the same observations."""
    with np.errstate(over="ignore"):
        return numbers.astype(np.float32)


@dataclass(frozen=True, eq=False)
class _Without:
    """A step that drops the observations with a suspect's place, time and value. A corrected value stays."""

    suspects: Sequence[Suspect]
    clock: Clock | None

    def matches(self, points: Points) -> Mask:
        table = _single(np.array([[each["value"], each["x"], each["y"]] for each in self.suspects]))
        rows = np.flatnonzero(np.isin(_single(points.values), table[:, 0]))
        rows = rows[np.isin(_single(points.coords[rows, 0]), table[:, 1])]
        wanted = {(*row, each.get("time")) for row, each in zip(table.tolist(), self.suspects, strict=True)}
        found, some = np.zeros(len(points), np.bool_), points.take(rows)
        for at, row in enumerate(_single(np.column_stack([some.values, some.coords])).tolist()):
            found[rows[at]] = (*row, self.clock and _time(float(some.keys[at]), self.clock)) in wanted
        return found

    def __call__(self, points: Points) -> Points:
        return points.take(~self.matches(points))


def without_suspects(data: Data, suspects: Sequence[Suspect]) -> Data:
    """The data less those of the suspects that it holds."""
    return data.then(_Without(suspects, data.source.clock)) if suspects else data


def as_mapped(fit: FittedModel, data: Data) -> Data:
    """The observations that a model predicts from: all but the suspects that it dropped."""
    return without_suspects(data, fit.dropped)


def with_spikes(fit: FittedModel, data: Data) -> Model:
    """The model, with the suspects that it was chosen without as spikes of its mean, which move nothing far off."""
    model, kept = fit.model, [each for each in fit.suspects if not each["dropped"]]
    if not (kept and fit.settings.get("auto")) or data.n <= NEIGHBOURS:
        return model
    found = run.map_reduce(partial(_spikes_in, model, data, kept), data.tiles)
    return replace(model, spikes=Spikes(model.plain_metric, tuple(found))) if found else model


def _spikes_in(model: Model, data: Data, suspects: list[Suspect], tile: int) -> list[Spike]:
    west, south, east, north = _single(data.summary.boxes[tile])
    inside = [each for each in suspects if west <= _single(np.array(each["x"])) <= east]
    inside = [each for each in inside if south <= _single(np.array(each["y"])) <= north]
    if not inside:
        return []
    points, metric, spikes = data.read(tile), model.plain_metric, []
    points = points.take(_Without(inside, model.clock).matches(points))
    for suspect in inside:
        own = points.take(_Without([suspect], model.clock).matches(points))
        for batch in nearest(data, metric, own.identity, NEIGHBOURS, leave_out=True) if len(own) else ():
            ends = np.array([own.values[0], suspect["expected"]])
            value, expected = ends if model.transform is None else model.transform.forward(ends)
            around = metric.embed(batch.pool.coords[batch.index[0][batch.index[0] >= 0]])
            if len(around) and np.isfinite(expected):
                time = None if model.clock is None else float(own.keys[0])
                spikes.append(Spike(metric.embed(own.coords)[0], time, float(value - expected), around))
    return spikes


@dataclass(frozen=True, eq=False)
class _Emptied:
    observed: Callable[[Points], Floats]
    dropped: _Without

    def __call__(self, cells: Points) -> Floats:
        values = self.observed(cells)
        return np.where(self.dropped.matches(replace(cells, values=values)), np.nan, values)


def with_gaps(fit: FittedModel, observed: Callable[[Points], Floats]) -> Callable[[Points], Floats]:
    """A raster's own values, with a gap to fill at each suspect that the model dropped."""
    return _Emptied(observed, _Without(fit.dropped, fit.model.clock)) if fit.dropped else observed
