"""The pairs of a graph as plain arrays."""

import numpy as np


def kept_pairs(graph):
    """The coordinates of each pair's target, and of its neighbour."""
    targets, others = [], []
    for part in graph.parts:
        for points, batch in graph.pairs(part):
            rows, slots = np.nonzero(batch.index >= 0)
            targets.append(points.coords[batch.rows[rows]])
            others.append(batch.pool.coords[batch.index[rows, slots]])
    return np.vstack(targets), np.vstack(others)
