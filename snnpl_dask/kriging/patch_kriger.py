"""Kriging in blended patches, which is what `--krige-neighbors auto` asks for."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from snnpl_dask.conditioning.batched import NO_NOISE
from snnpl_dask.conditioning.greedy import Choice, solve_patches
from snnpl_dask.conditioning.shared import Answers, Systems
from snnpl_dask.conditioning.singular import ALONE
from snnpl_dask.data.dataset import Data
from snnpl_dask.data.points import Points
from snnpl_dask.kriging.kriger import Kriger, Latent, drift_shares
from snnpl_dask.kriging.neighbourhoods import USUAL_NEIGHBOURS, Layers
from snnpl_dask.kriging.patches import Patches, Squares
from snnpl_dask.kriging.surroundings import Surroundings
from snnpl_dask.numerics.arrays import Floats

# Candidates that are simply the nearest, and the share of the variance that a neighbour must remove. The shares left
# add up to the squared distance from dense kriging, in SDs. A gap leaves many more of them, along its whole edge.
_AMONG_DATA, _IN_GAPS = (192, 8e-6), (512, 1.5e-6)
_MOST = 512  # neighbours


def patches_pay(cells: int, observations: int) -> bool:
    """Whether a grid is fine enough to repay the set-up of patches, which grows with the observations."""
    return cells >= 8 * observations


def in_patches(kriger: Kriger, data: Data, seed: int) -> Kriger:
    """The kriger in patches where they serve, and otherwise as it is. The data is standardised.

    They do not serve censored values, local windows or slices; and a small table is kriged exactly already.
    """
    model = kriger.model
    serves = (
        type(kriger) is Kriger
        and type(kriger.neighbourhood) in (Layers, Surroundings)
        and data.n > USUAL_NEIGHBOURS
    )
    if not serves or (patches := Patches.of(data, model.metric, seed)) is None:
        return kriger
    return PatchKriger(model, kriger.neighbourhood, kriger.unknown_mean, kriger.slope_prior, patches=patches)


@dataclass(frozen=True, eq=False, kw_only=True)
class PatchKriger(Kriger):
    """The weighted mean of what each patch over a target predicts, from the neighbours that it chose.

    The neighbourhood still serves to leave an observation out, and for a patch that is nearly singular.
    """

    patches: Patches

    def from_nearest(self, data: Data, neighbors: int) -> Kriger:
        return Kriger(self.model, self.neighbourhood, False).from_nearest(data, neighbors)

    def smooth(self, function: Callable[[Floats], Floats], identity: Floats) -> Floats:
        return self.patches.interpolate(function, identity[:, :2]) if len(identity) else function(identity)

    def __call__(self, targets: Points, leave_out: bool = False) -> Latent:
        if leave_out or not len(targets):
            return super().__call__(targets, leave_out)
        n, nugget, positions = (
            len(targets),
            self.model.field.nugget_share,
            self.model.metric.embed(targets.coords),
        )
        means, variances, unsolved = np.zeros((3, n))
        for squares in self.patches.cover(targets.coords):
            own_means, own_variances = self._krige_squares(targets, positions, squares)
            if (failed := np.isnan(own_variances)).any():
                squares.shares.add(failed * 1.0, unsolved)
                own_means[failed] = own_variances[failed] = 0
            squares.shares.add(np.ascontiguousarray(own_means), means)
            squares.shares.add(own_variances, variances)
        rows = np.flatnonzero(unsolved)
        rest = super().__call__(targets.take(rows))
        means[rows] += unsolved[rows] * rest.means
        variances[rows] += unsolved[rows] * rest.variances
        return Latent(means, np.maximum(variances, nugget), np.full(n, nugget), rest.regularised)

    def _krige_squares(self, targets: Points, positions: Floats, squares: Squares) -> tuple[Floats, Floats]:
        """The mean and the variance of each target in each of its squares, or NaN where a square is rejected."""
        neighbourhood, field, (_, starts, rows, _) = self.neighbourhood, self.model.field, squares.shares
        k, least_gain = _IN_GAPS if squares.in_gap else _AMONG_DATA
        pool, candidates = self.patches.candidates(squares, min(k, self.patches.levels[0].n))
        columns = (
            np.column_stack([pool.values, neighbourhood.drift(pool)])
            if self.unknown_mean
            else pool.values[:, None]
        )
        systems = Systems(
            neighbourhood.positions(pool.identity),
            np.ascontiguousarray(columns),
            NO_NOISE if pool.noise is None else pool.noise,
            positions.take(rows, axis=0),
            candidates,
            *neighbourhood.tables(field),
        )
        width = columns.shape[1]
        # The choice of neighbours knows nothing of drift terms, whose coefficients need many.
        required = np.maximum(squares.inside * (squares.level <= 0), 2)
        if width > 1:
            required = (candidates[:, :USUAL_NEIGHBOURS] >= 0).sum(axis=1)
        same_place = -1.0 if field.params["nugget"] else neighbourhood.same_place
        choice = Choice(
            starts, self.patches.probes(squares), required, least_gain, _MOST, self.unknown_mean, same_place
        )
        answers = Answers(
            np.zeros((len(rows), width)),
            np.full(len(rows), np.nan),
            np.zeros((len(required), width, width)),
            np.empty((0, 0, 0)),
            np.empty(0),
        )
        solve_patches(systems, choice, ALONE, answers)
        means, variances = answers.means[:, 0], answers.variances
        if width > 1:
            owners = np.repeat(np.arange(len(required)), np.diff(starts))
            gap = neighbourhood.drift(targets).take(rows, axis=0) - answers.means[:, 1:]
            prior = 0 if self.slope_prior is None else self.slope_prior[1:, 1:]
            shares = drift_shares(gap, answers.products[:, 1:, 1:] + prior, owners)
            means = means + (shares * answers.products[owners, 1:, 0]).sum(axis=1)
            variances = variances + (shares * gap).sum(axis=1)
        return means, variances
