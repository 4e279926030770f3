"""Solve for targets that all have the same hundreds of neighbours, with one Cholesky factor."""

import numpy as np

from snnpl_dask.conditioning.covariance import anchor_loss, given_anchor, weakened
from snnpl_dask.conditioning.shared import Answers, Systems
from snnpl_dask.conditioning.singular import Rules
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.numerics.jit import kernel
from snnpl_dask.numerics.lookup import LagTable, look_up
from snnpl_dask.numerics.panel_cholesky import PANEL, factorise, unwhiten
from snnpl_dask.numerics.simd import VECTOR_SIZE


def solve_common(systems: Systems, chosen: Ints, rules: Rules, answers: Answers) -> None:
    """Solve for the chosen targets, unless the rules reject the system. Their first neighbour is the anchor."""
    index = systems.neighbours[0][systems.neighbours[0] >= 0]
    size, width = len(index) - 1, systems.columns.shape[1]
    noise = systems.noise[index] if len(systems.noise) else np.zeros(len(index))
    places = np.vstack([systems.positions[index[1:]], systems.targets[chosen]])
    own = systems.table(np.square(places - systems.positions[index[0]]).sum(axis=1))
    unit = own[:size].max(initial=0.0)
    added = rules.jitter * unit / (1 - rules.jitter * unit)  # the target has it too, and the total stays 1
    loss = anchor_loss.py_func(added + noise[0])
    own = weakened.py_func(own, 1 - own, loss)
    alone = given_anchor.py_func(own, 1 - own, own, -added)

    rows = np.empty((len(places) + width, size))
    factor, targets, sides = np.split(rows, [size, len(places)])
    _fill(rows, np.ascontiguousarray(places.T), own, systems.table)
    np.fill_diagonal(factor, alone[:size] + noise[1:])
    at_anchor = systems.columns[index[0]] * (1 - loss)
    sides[:] = systems.columns[index[1:]].T - at_anchor[:, None] + np.outer(at_anchor, own[:size])
    if (inverses := factorise(rows)) is None:
        return
    pivots = np.diagonal(factor) ** 2
    surprising = (pivots < rules.small * unit) & (np.abs(sides[0]) > rules.surprise)
    if (surprising | (pivots < rules.least * unit)).any():
        return

    answers.variances[chosen] = (alone[size:] - np.einsum("nk,nk->n", targets, targets)) / (1 + added)
    answers.means[chosen] = np.outer(1 - own[size:], at_anchor) + targets @ sides.T
    if answers.products.size:
        answers.products[chosen] = (np.outer(at_anchor, at_anchor) + sides @ sides.T) * (1 + added)
    if len(answers.deviances):
        answers.deviances[chosen] = size * np.log(1e-300 + sides[0] @ sides[0]) + np.log(pivots).sum()
    if answers.weights.size:
        unwhiten(factor, inverses, rows[size:])
        first = (np.append(1 - own[size:], at_anchor) - rows[size:] @ (1 - own[:size])) * (1 - loss)
        weights, n = answers.weights, len(chosen)
        weights[chosen, 0, 0], weights[chosen, 0, 1 : size + 1] = first[:n], targets
        weights[chosen, 1:, : size + 1] = np.column_stack([first[n + 1 :], sides[1:]]) * (1 + added)
        weights[chosen, :, size + 1 :] = 0


@kernel
def _fill(rows: Floats, axes: Floats, own: Floats, table: LagTable) -> None:
    """Fill in the covariances between the places, given the anchor, as far as `factorise` reads them."""
    x, y, z, lags = axes[0], axes[1], axes[2], np.ones(rows.shape[1] + VECTOR_SIZE)
    for i in range(len(own)):
        row, width = rows[i], min((i // PANEL + 1) * PANEL, rows.shape[1])
        a, b, c, mine = x[i], y[i], z[i], own[i]
        for j in range(width):
            lags[j] = (x[j] - a) ** 2 + (y[j] - b) ** 2 + (z[j] - c) ** 2
        count = (width + VECTOR_SIZE - 1) // VECTOR_SIZE
        look_up(table, 1, lags, count, lags, count)
        for j in range(width):
            row[j] = given_anchor(mine, 1 - mine, own[j], lags[j])
