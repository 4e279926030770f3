"""The noise that is added to simulated fields, at targets and at observations."""

from dataclasses import dataclass

import numpy as np

from snnpl_dask.data.hashing import Frame
from snnpl_dask.data.points import Points
from snnpl_dask.data.variables import FIRST
from snnpl_dask.model.field import Field
from snnpl_dask.numerics.arrays import Floats, Ints, Mask
from snnpl_dask.simulation.normals import normals


@dataclass(frozen=True, eq=False)
class Nuggets:
    """A target is a new observation, so its noise is independent of that of an old one at its place.

    The exception is the part that follows a second variable's noise, which belongs to the place.
    """

    field: Field
    frame: Frame
    seed: int
    noise_free: bool  # the targets are

    def add_to_targets(self, u: Floats, targets: Points, first: int) -> None:
        """Turn noise-free fields of the variance 1, from the realisation `first` on, into values."""
        self._scale(u, targets)
        if not self.noise_free:
            self._add(u, targets, first, "target", 0.0)

    def add_to_observations(self, u: Floats, pool: Points, first: int) -> None:
        """The same, with each observation's own error."""
        self._scale(u, pool)
        self._add(u, pool, first, "observation", 0.0 if (own := pool.noise) is None else own)

    def surplus(self, targets: Points, pool: Points, index: Ints, weights: Floats) -> Floats | float:
        """What the simulated kriging errors have beyond the kriging variance, which is that of a noisy target.

        The kriging system correlates a target's noise with that of the second variable at its place, and no other.
        """
        surplus = -self.field.nugget_share * self.noise_free
        if not self._correlation:
            return surplus
        here = (
            self.frame.hashes(targets.coords, 0, "")[:, None] == self.frame.hashes(pool.coords, 0, "")[index]
        )
        excess = self._loadings(pool) * (float(not self.noise_free) - _second(pool))
        return surplus - 2 * self._loadings(targets) * (weights * here * excess[index]).sum(axis=1)

    @property
    def _correlation(self) -> float:
        return self.field.params.get("nugget_correlation", 0.0)

    def _shares(self, points: Points) -> Floats:
        """The nugget of each point's variable, as a share of that variable's variance."""
        params, shares = self.field.params, np.full(len(points), self.field.nugget_share)
        if (second := _second(points)).any():
            shares[second] = params["secondary_nugget"] / (
                params["secondary_nugget"] + params["secondary_sill"]
            )
        return shares

    def _loadings(self, points: Points) -> Floats:
        """The weight of the place's noise in that of each point."""
        return np.sqrt(self._shares(points)) * np.where(_second(points), 1.0, self._correlation)

    def _scale(self, u: Floats, points: Points) -> None:
        if (shares := self._shares(points)).any():
            u *= np.sqrt(1 - shares)[:, None]

    def _add(self, u: Floats, points: Points, first: int, role: str, errors: Floats | float) -> None:
        shared = self._loadings(points)
        own = np.sqrt(np.maximum(self._shares(points) - shared**2 + errors, 0))
        for sd, identity, purpose in ((own, points.identity, role), (shared, points.coords, "place")):
            if sd.any():
                hashes = self.frame.hashes(identity, self.seed, f"{purpose} noise")
                noise = normals(hashes, first, np.empty(u.shape))
                noise *= sd[:, None]
                u += noise


def _second(points: Points) -> Mask:
    return points.attributes.get("variable", np.full(len(points), FIRST)) != FIRST
