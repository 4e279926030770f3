"""Sizes beyond anything real. Past them an input is refused before it can exhaust memory or time."""

import math

from snnpl_dask.errors import InputError
from snnpl_dask.wording import opt

MAX_LINE_BYTES = 2**20
MAX_COLUMNS = 20_000
MAX_CELLS = 2 * 10**12
MAX_BLOCK_BYTES = 2**32
MAX_TILES = 10**7
MAX_LEVELS = 100


def check_cells(label: str, shape: tuple[int, int]) -> None:
    if shape[0] * shape[1] > MAX_CELLS:
        raise InputError(
            f"{label} claims {shape[0]:,} rows of {shape[1]:,} cells, "
            f"above the limit of {MAX_CELLS:,} cells. "
            "Its header is probably damaged."
        )
    if not shape[0] * shape[1]:
        raise InputError(f"{label} has no cells.")


def check_block(label: str, shape: tuple[int, ...], itemsize: int) -> None:
    if math.prod(shape) * itemsize > MAX_BLOCK_BYTES:
        raise InputError(
            f"{label} is stored in blocks of {' by '.join(f'{size:,}' for size in shape)} cells, above the limit "
            f"of {MAX_BLOCK_BYTES / 2**30:g} GiB when decoded. Write it again in smaller chunks."
        )


def check_tiles(count: int) -> None:
    if count > MAX_TILES:
        raise InputError(
            f"The input would make {count:,} tiles, above the limit of {MAX_TILES:,}. "
            f"Raise {opt('tile_size')}, or read a part with {opt('bbox')}."
        )


def check_columns(label: str, count: int) -> None:
    if count > MAX_COLUMNS:
        raise InputError(f"{label} has {count:,} columns, above the limit of {MAX_COLUMNS:,}.")
