"""How far a fitted spline can be from the true trend, where it is carried beyond its knots.

A thin-plate spline is the kriged surface of a field whose generalised covariance is b · r² log r (Matheron 1981;
Wahba 1990). So its error has that kriging's variance given the knots, with b estimated by its own bending energy.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from snnpl_dask.model.spline import Spline
from snnpl_dask.numerics.arrays import Floats

_CHUNK = 2048


@dataclass(frozen=True, eq=False)
class SplineError:
    spline: Spline

    @cached_property
    def _system(self) -> tuple[Floats, float]:
        """The inverse of the knots' kriging matrix, and b."""
        basis, weights = self.spline.basis, self.spline.weights
        rows = basis.times(basis.knots, np.eye(len(weights)))
        matrix = np.vstack([np.hstack([np.zeros((4, 4)), rows[:, :4].T]), rows])
        energy = weights[4:] @ rows[:, 4:] @ weights[4:]
        return np.linalg.pinv(matrix, 1e-13, hermitian=True), max(float(energy), 0.0) / max(
            len(basis.knots) - 3, 1
        )

    def _exact(self, coords: Floats) -> Floats:
        (inverse, size), basis, parts = self._system, self.spline.basis, []
        identity = np.eye(len(inverse))
        for start in range(0, len(coords), _CHUNK):
            rows = basis.times(coords[start : start + _CHUNK], identity)
            parts.append(-size * np.einsum("nk,nk->n", rows @ inverse, rows))
        return np.maximum(np.concatenate(parts), 0)

    def __call__(self, coords: Floats) -> Floats:
        """The variance of the spline's error at some locations, interpolated from the spline's own lattice."""
        return self.spline.basis.blend(coords, self._exact) if len(coords) else np.empty(0)
