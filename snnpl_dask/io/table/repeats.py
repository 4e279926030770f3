"""What tells apart the rows of a table that repeat a place."""

from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa

from snnpl_dask.data.partition import first_alike
from snnpl_dask.io.source import dates
from snnpl_dask.io.source.categories import in_order
from snnpl_dask.io.table.labels import Selected, encode
from snnpl_dask.io.table.numbers import is_text
from snnpl_dask.io.table.table import Batch, first_cells
from snnpl_dask.numerics.arrays import Floats, Ints
from snnpl_dask.wording import Bare, opt

_MOST_BATCHES = 8
_MOST_COLUMNS = 20


def selection_hints(
    selected: Selected, used: Sequence[str], identity_of: Callable[[Batch], Floats]
) -> list[str]:
    """A warning if the first rows that repeat differ in a column of text, such as the pollutant."""
    table = selected.table
    names = [name for name in table.names if name not in {*table.numeric, *used, table.geometry}][
        :_MOST_COLUMNS
    ]
    kinds = first_cells(table, names).schema.types if names else []
    kinds = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds]
    names = [name for name, kind in zip(names, kinds, strict=True) if is_text(kind)]
    if not names:
        return []
    identities = []
    cells: dict[str, list[Ints]] = {name: [] for name in names}
    levels: dict[str, dict[str | None, int]] = {name: {None: 0} for name in names}
    batches = (
        each for piece in range(table.pieces.count) for each in selected.batches(piece, [*used, *names])
    )
    for batch in islice(batches, _MOST_BATCHES):
        identities.append(identity_of(batch))
        for name in names:
            labels, codes = encode(batch.columns[name], name)
            numbers = [levels[name].setdefault(label, len(levels[name])) for label in labels]
            cells[name].append(np.array(numbers, np.int32)[codes])
    identity = np.vstack(identities)
    placed = np.isfinite(identity).all(axis=1)
    first = first_alike(identity[placed])
    repeats = np.count_nonzero(first != np.arange(len(first)))
    for name in sorted(names, key=lambda name: len(levels[name])):
        codes = np.concatenate(cells[name])[placed]
        differing = np.count_nonzero((codes != codes[first]) & (codes > 0) & (codes[first] > 0))
        # A sample's own number differs too, but each of its labels is used once.
        if 4 * differing > repeats and 2 * (len(levels[name]) - 1) <= len(codes):
            return [_hint(name, in_order(filter(None, levels[name])), identity.shape[1] == 2)]
    return []


def _hint(name: str, labels: tuple[str, ...], timeless: bool) -> str:
    shown = ", ".join(label[:40] for label in labels[:5]) + ", ..." * (len(labels) > 5)
    dated = timeless and dates.read_date(labels[0]) is not None
    remedy = f", or give {opt('time', name)}" * dated
    return (
        f"Rows at one place differ in {name!r} ({shown}). "
        f"If they do not belong together, choose one with {opt('select', {name: Bare('LABEL')})}{remedy}."
    )
