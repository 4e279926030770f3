"""Counts as they are read: each is checked, and divided by its exposure or its number of trials."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from snnpl_dask.data.points import Points
from snnpl_dask.errors import InputError
from snnpl_dask.numerics.arrays import Floats, Mask
from snnpl_dask.wording import opt


def check_counts(counts: Floats, sizes: Floats, kind: str, name_row: Callable[[int], str]) -> None:
    """Refuse the first count that cannot be one. `kind` is "exposure" or "trials"."""
    faults = [
        (sizes <= 0, f"{opt(kind)} must be above 0"),
        (counts < 0, "a count cannot be negative"),
        (_fractional(counts), "a count is a whole number"),
    ]
    if kind == "trials":
        faults += [
            (_fractional(sizes), "trials are a whole number"),
            (np.rint(counts) > np.rint(sizes), f"there cannot be more positives than {opt(kind)}"),
        ]
    for wrong, reason in faults:
        if wrong.any():
            row = int(np.argmax(wrong))
            raise InputError(
                f"The count in {name_row(row)} is {counts[row]:.10g}, with {kind} {sizes[row]:.10g}, but {reason}. "
                "Correct or remove it."
            )


def as_rates(points: Points, used: Mask, kind: str, name_row: Callable[[int], str]) -> Points:
    """Check the counts of the rows that are used, and divide them by their sizes."""
    sizes = np.where(used, points.sizes, 1.0)
    check_counts(np.where(used, points.values, 0.0), sizes, kind, name_row)
    return replace(points, values=points.values / sizes)


def _fractional(numbers: Floats) -> Mask:
    return np.abs(numbers - np.rint(numbers)) > 1e-9 * np.maximum(np.abs(numbers), 1)
