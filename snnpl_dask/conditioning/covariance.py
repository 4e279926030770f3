"""The covariances within a neighbourhood, given one of its observations a, the anchor.

With the decorrelation γ = 1 - ρ,

    cov(i, j | a) = γ_ia + γ_ja - γ_ia γ_ja - γ_ij

keeps its digits when every correlation is close to 1, as under a scale far beyond the data. The field has
variance 1. Each observation may have `noise`, a variance of its own on the diagonal: a measurement error, or
what `singular` adds. The anchor's noise only weakens its correlations, by the factor 1 - `anchor_loss`.
"""

import math
from typing import Any

from snnpl_dask.numerics.jit import inline


@inline
def given_anchor(own: Any, rest: Any, other: Any, between: Any) -> Any:
    """The covariance of i and j given the anchor, for numbers or vectors. `own` is γ_ia, and `rest` is 1 - γ_ia."""
    return own - between + rest * other


@inline
def weakened(decorrelation: Any, rest: Any, loss: Any) -> Any:
    """The decorrelation γ from an anchor that has noise. `rest` is 1 - γ."""
    return decorrelation + loss * rest


@inline
def anchor_loss(noise: float) -> float:
    """The share of correlation that the anchor's noise removes: 1 - 1 / √(1 + noise), without cancellation."""
    root = math.sqrt(1 + noise)
    return noise / (root * (1 + root))
