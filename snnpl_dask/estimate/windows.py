"""Local parameters: Vecchia's likelihood in overlapping windows, shrunk towards the fit of the whole.

Each window gives an estimate and its information. How far the windows really differ is then estimated from all of
them (empirical Bayes), so noise is shrunk away, and a window with few observations stays near the whole.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from snnpl_dask.conditioning.singular import LIKELIHOOD_JITTERS
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.layout import Source
from snnpl_dask.data.metric import Metric
from snnpl_dask.data.partition import MemoryPoints, merge_repeats
from snnpl_dask.data.sampling import draw_share
from snnpl_dask.data.summary import Summary, TileRecord
from snnpl_dask.data.window import Window
from snnpl_dask.estimate.problem import Problem
from snnpl_dask.estimate.spline import spread_centres
from snnpl_dask.estimate.vecchia.condensed.lattice import fills_its_grid
from snnpl_dask.estimate.vecchia.condensed.squares import Squares
from snnpl_dask.estimate.vecchia.conditionals import Conditionals
from snnpl_dask.estimate.vecchia.likelihood import Progress, VecchiaLikelihood
from snnpl_dask.model.family import Family
from snnpl_dask.model.local import Windows, tangent_axes
from snnpl_dask.model.marginals import MARGINALS
from snnpl_dask.model.parameter import Params
from snnpl_dask.model.spatial import Model
from snnpl_dask.neighbours.pairs import Design
from snnpl_dask.numerics.arrays import Floats
from snnpl_dask.runtime import run

MOST_WINDOWS = 512

_PER_WINDOW = 400  # observations for each centre, at least; a window holds about twice as many
_FEWEST, _MOST_READ = 40, 30_000  # observations in a window
_NEIGHBOURS, _CONDITIONALS = 20, 1500
_STEPS = 8
_VARYING = ("scale", "sill", "smoothness", "nugget")


@dataclass(frozen=True, eq=False)
class _Coordinates:
    """The coordinates in which local parameters are searched and shrunk.

    log(value + shift) for each name. Anisotropy adds -log(ratio) · (cos, sin) of twice the azimuth.
    """

    base: dict[str, float]
    names: tuple[str, ...]
    shifts: Floats
    low: Floats
    high: Floats
    turning: bool

    @property
    def origin(self) -> Floats:
        point = np.log(np.array([self.base[name] for name in self.names]) + self.shifts)
        if not self.turning:
            return point
        size, angle = -math.log(self.base["ratio"]), math.radians(2 * self.base["azimuth"])
        return np.append(point, [size * math.cos(angle), size * math.sin(angle)])

    def decode(self, point: Floats) -> dict[str, float]:
        values = np.clip(np.exp(point[: len(self.names)]) - self.shifts, self.low, self.high)
        params = self.base | dict(zip(self.names, values.tolist(), strict=True))
        if self.turning:
            size = float(np.clip(math.hypot(*point[-2:]), 1e-4, 2.5))
            params |= {
                "azimuth": math.degrees(math.atan2(point[-1], point[-2])) / 2 % 180 % 180,
                "ratio": math.exp(-size),
            }
        return params

    def jacobian(self, params: Params, free: list[str]) -> Floats:
        """The derivatives of the free parameters by the coordinates."""
        jacobian = np.zeros((len(free), len(self.names) + 2 * self.turning))
        for at, name in enumerate(self.names):
            jacobian[free.index(name), at] = params[name] + self.shifts[at]
        if self.turning:
            size, angle = -math.log(params["ratio"]), math.radians(2 * params["azimuth"])
            jacobian[free.index("azimuth"), -2:] = np.degrees([-math.sin(angle), math.cos(angle)]) / (
                2 * size
            )
            jacobian[free.index("ratio"), -2:] = -params["ratio"] * np.array(
                [math.cos(angle), math.sin(angle)]
            )
        return jacobian


def fit_windows(model: Model, data: Data, fixed: Params, anisotropic: bool, seed: int) -> Windows:
    """Fit local parameters in windows of the data as it was read. `fixed` parameters stay the same everywhere."""
    metric, count = model.plain_metric, int(np.clip(data.n // _PER_WINDOW, 2, MOST_WINDOWS))
    centres, gap = spread_centres(data, metric, count, seed)
    radius = gap * min(1.0, math.sqrt(_MOST_READ * count / (2 * data.n)))
    family = Family(model.field.family.covariance, MARGINALS["gaussian"], anisotropic)
    space = _coordinates(model, family, fixed, 2 * gap / math.sqrt(2 * data.n / count))
    varying = ("mean", *space.names, *("azimuth", "ratio") * space.turning)
    held = {name: value for name, value in space.base.items() if name not in varying}
    # The standardised values have no covariates, and a mean near 0.
    data = replace(data.thinned(model.standardise, 1.0), summary=replace(data.summary, mean=np.zeros(1)))
    whole = Problem(data, metric, family, fixed=held)
    skewed = data.grid is not None and data.grid.rotated and not metric.flat
    tabled = fills_its_grid(data) and not data.source.attribute_names and not skewed
    squares = Squares.of(whole, _NEIGHBOURS, radius) if tabled else None
    work = partial(_fit_window, whole, squares, space, radius, seed)
    informations, pulls = map(np.array, zip(*run.map_each(work, centres, "Fitting windows"), strict=True))
    found = [space.decode(space.origin + offset) for offset in _shrunk(informations, pulls)]
    return Windows(
        centres, 0.6 * gap, {name: np.array([each[name] for each in found]) for name in space.base}
    )


def _coordinates(model: Model, family: Family, fixed: Params, spacing: float) -> _Coordinates:
    field, variances = model.field, family.variances
    base = {
        name: field.params.get(name, 1.0) / (field.variance if name in variances else 1)
        for name in family.parameters
    }
    base |= {"mean": 0.0} | {name: fixed[name] for name in ("azimuth", "ratio") if name in fixed}
    names = tuple(name for name in _VARYING if name in base and name not in fixed)
    shifts = {"nugget": 0.1 * float(field.decorrelation(np.array([spacing]))[0]), "smoothness": 0.1}
    limits = {"smoothness": family.parameters["smoothness"].search} if "smoothness" in base else {}
    limits |= family.covariance.limits(base | {"smoothness": 0.0})
    low, high = np.array([limits.get(name, (0.0, np.inf)) for name in names]).reshape(-1, 2).T
    turning = family.anisotropic and not {"azimuth", "ratio"} & set(fixed)
    return _Coordinates(base, names, np.array([shifts.get(name, 0.0) for name in names]), low, high, turning)


def _window_data(data: Data, metric: Metric, radius: float, seed: int, centre: Floats) -> Data | None:
    """The data of one window, on its centre's tangent plane. None if the values are too few, or all alike."""
    points = data.gather(Window.around(metric.balls(centre[None], radius), metric.period))
    offsets = (metric.embed(points.coords) - metric.embed(centre[None])) @ tangent_axes(metric, centre).T
    inside = (offsets**2).sum(axis=1) <= radius**2 * (1 + 1e-9)
    inside &= draw_share(data.frame, 4 * _MOST_READ / max(inside.sum(), 1), seed, "windows").contains(
        points.identity
    )
    points = merge_repeats(replace(points, coords=np.ascontiguousarray(offsets[:, :2])).take(inside))
    if len(points) < _FEWEST or np.ptp(points.values) < 1e-9:
        return None
    source = Source(MemoryPoints([points]), attribute_names=tuple(points.attributes))
    return Data(source, Summary.of([TileRecord.of(points, False)], False))


def _window(
    whole: Problem, squares: Squares | None, radius: float, seed: int, centre: Floats
) -> tuple[Problem, Conditionals] | None:
    if squares is not None and (found := squares.conditionals(centre, _CONDITIONALS, seed)) is not None:
        return whole, found
    window = _window_data(whole.data, whole.metric, radius, seed, centre)
    if window is None:
        return None
    problem = replace(whole, data=window, metric=Metric("planar", whole.metric.unit))
    design = Design(_NEIGHBOURS, min(1.0, _CONDITIONALS / window.n), seed=seed)
    return problem, Conditionals.find(problem, design)


def _fit_window(
    whole: Problem, squares: Squares | None, space: _Coordinates, radius: float, seed: int, centre: Floats
) -> tuple[Floats, Floats]:
    """The log-likelihood near its maximum, as -½ x' information x + pull' x in the offset x from the whole fit."""
    origin, window = space.origin, _window(whole, squares, radius, seed, centre)
    nothing = np.zeros((len(origin), len(origin))), np.zeros(len(origin))
    if window is None or not len(origin):
        return nothing
    problem, conditionals = window
    likelihood = VecchiaLikelihood(problem, conditionals, Progress(LIKELIHOOD_JITTERS[1]))
    # A weak prior keeps the search sane. The sill needs none: it has a closed form, or is well known.
    prior = np.diag([1e-3 if name == "sill" else 1.0 for name in space.names] + [1.0, 1.0] * space.turning)
    offset: Floats = np.zeros(len(origin))
    step = offset.copy()
    best, found = -np.inf, nothing
    for _ in range(_STEPS):
        with np.errstate(all="ignore"):
            state = likelihood(space.decode(origin + offset + step))
        trial = offset + step
        if state.finite:
            trial[: len(space.names)] = (
                np.log([state.params[name] for name in space.names] + space.shifts)
                - origin[: len(space.names)]
            )
        if not (state.finite and state.loglik - trial @ prior @ trial / 2 > best):
            step = step / 4
            continue
        offset, best, jacobian = (
            trial,
            state.loglik - float(trial @ prior @ trial) / 2,
            space.jacobian(state.params, problem.free),
        )
        information, score = jacobian.T @ state.information @ jacobian, state.score @ jacobian
        step = np.asarray(np.linalg.solve(information + prior, score - prior @ offset), np.float64)
        decrement = step @ (score - prior @ offset) / 2
        step /= max(1.0, np.abs(step).max())
        found = information, (information + prior) @ (offset + step * (decrement < 1))
        if decrement < 1:
            break
    return found


def _shrunk(informations: Floats, pulls: Floats) -> Floats:
    """Posterior means, under the prior covariance that expectation-maximisation finds."""
    size = pulls.shape[1]
    covariance, means = np.eye(size), pulls
    for _ in range(150 if size else 0):
        spreads = np.linalg.inv(informations + np.linalg.inv(covariance))
        means = np.einsum("wab,wb->wa", spreads, pulls)
        covariance = means.T @ means / len(means) + spreads.mean(axis=0) + 1e-8 * np.eye(size)
    return means
