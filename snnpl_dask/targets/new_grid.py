"""A grid from a resolution and bounds, and lengths in the unit that a CRS has."""

import math
from collections.abc import Sequence

import numpy as np

from snnpl_dask.data.grid import Grid
from snnpl_dask.errors import InputError
from snnpl_dask.io.source.crs import reference_of, reprojector
from snnpl_dask.settings.targets import AUTO, DEGREES, METRES, split_length
from snnpl_dask.wording import opt

Box = tuple[float, float, float, float]

_MOST_CELLS = 10**9  # or a hundred for each observation
_AUTO_CELLS = 10**5, 4 * 10**6  # the fewest and the most that an automatic resolution aims at
_SLACK = 1e-6  # of a cell
_UNITS = METRES | {"foot": 0.3048, "US survey foot": 1200 / 3937, "metre": 1.0, "meter": 1.0}


def in_unit(flag: str, length: float | str, unit: str, radius: float) -> float:
    """Convert a length to `unit`. A degree is one of latitude, on a sphere of `radius` km."""
    amount, own = split_length(length)
    if own is None or own == unit:
        return amount
    degree = 1000 * radius * math.pi / 180
    metres = _UNITS | {name: share * degree for name, share in DEGREES.items()} | {"degree": degree}
    if unit not in metres:
        raise InputError(
            f"{flag} is in {own}, but the unit of the coordinates is not known. "
            f"Give a plain number, or give the data a CRS with {opt('crs')}."
        )
    return (
        amount * DEGREES[own] if unit == "degree" and own in DEGREES else amount * metres[own] / metres[unit]
    )


def moved_bounds(box: Sequence[float], from_crs: str | None, to_crs: str | None) -> Box:
    """Bounds in another CRS that hold all of these. Across the antimeridian, east exceeds 180."""
    west, south, east, north = box
    if from_crs is None or to_crs is None or from_crs == to_crs:
        return west, south, east, north
    from pyproj import Transformer

    reprojector(from_crs, to_crs)  # refuses two that nothing connects
    transformer = Transformer.from_crs(from_crs, to_crs, always_xy=True)
    west, south, east, north = transformer.transform_bounds(west, south, east, north, densify_pts=101)
    return west, south, east + 360 * (east < west), north


def new_grid(
    resolution: float | str, box: Box, crs: str | None, unit: str, radius: float, n: int, snap: bool
) -> Grid:
    """A north-up grid that covers `box`, for `n` observations.

    It starts at the box's north-west corner or, with `snap`, at multiples of the cell size beyond it.
    """
    west, south, east, north = box
    geographic = reference_of(crs).geographic
    if not np.isfinite(box).all():
        raise InputError(
            "The data does not fit in the CRS of the new grid. "
            f"Give {opt('bounds')}, or another {opt('crs')}."
        )
    if west > east and not geographic:
        raise InputError(f"{opt('bounds')} is WEST SOUTH EAST NORTH, but {west:g} is east of {east:g}.")
    east += 360 * (west > east)
    if resolution == AUTO:
        width = height = _round_size(east - west, north - south, n)
    else:
        width = height = in_unit(opt("resolution"), resolution, unit, radius)
        if geographic and split_length(resolution)[1] in METRES:
            width /= max(math.cos(math.radians((south + north) / 2)), 1e-3)
    cells = max((east - west) / width, 1) * max((north - south) / height, 1)
    if cells > max(_MOST_CELLS, 100 * n):
        units = "" if unit == "unit" else f" The unit of the coordinates is {unit}."
        raise InputError(
            f"{opt('resolution', resolution)} would give {cells:.2g} cells, over an area of {east - west:g} "
            f"by {north - south:g}.{units} Use a coarser resolution, or smaller {opt('bounds')}."
        )
    if snap:
        west, north = math.floor(west / width + _SLACK) * width, math.ceil(north / height - _SLACK) * height
        north = min(north, 90) if geographic else north
    rows = max(math.ceil((north - south) / height - _SLACK), 1)
    columns = max(math.ceil((east - west) / width - _SLACK), 1)
    if geographic:  # no centre beyond the south pole, and none twice
        rows = max(min(rows, math.floor((north + 90) / height + 0.5)), 1)
        columns = min(columns, math.ceil(360 / width - _SLACK))
    return Grid((rows, columns), (width, 0.0, west, 0.0, -height, north))


def _round_size(width: float, height: float, n: int) -> float:
    """A default cell size of 1, 2 or 5 times a power of ten, for roughly 25 cells to an observation."""
    cells = min(max(25 * n, _AUTO_CELLS[0]), _AUTO_CELLS[1])
    size = max(math.sqrt(width * height / cells), max(width, height) / (3 * math.sqrt(cells))) or 1.0
    power = math.floor(math.log10(size))
    return min(
        (float(f"{digit}e{power}") for digit in (1, 2, 5, 10)), key=lambda each: abs(math.log(each / size))
    )
