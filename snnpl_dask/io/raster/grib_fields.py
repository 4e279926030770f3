"""Where each field of a GRIB file lies, and on what kind of grid. GDAL tells neither, and misplaces some grids."""

import mmap
from collections.abc import Iterator
from dataclasses import dataclass

from snnpl_dask.errors import InputError

_PLAIN, _ROTATED, _GAUSSIAN, _PROJECTED = "longitude-latitude", "rotated-pole", "Gaussian", "projected"
# By edition and template: the kind of grid, and where its section has the byte for the order of its points.
_GRIDS = {
    (1, 0): (_PLAIN, 27),
    (1, 10): (_ROTATED, 27),
    (1, 4): (_GAUSSIAN, 27),
    **{(1, template): (_PROJECTED, 27) for template in (1, 3, 5)},
    (1, 50): ("spectral", None),
    (2, 0): (_PLAIN, 71),
    (2, 1): (_ROTATED, 71),
    (2, 40): (_GAUSSIAN, 71),
    **{(2, t): (_PROJECTED, at) for t, at in {10: 59, 12: 60, 20: 64, 30: 64, 31: 64, 140: 63}.items()},
    (2, 50): ("spectral", None),
    (2, 90): ("geostationary", 63),
    (2, 101): ("unstructured", None),
    (2, 150): ("HEALPix", None),
}
_WESTWARD, _NORTHWARD, _BY_COLUMN, _ALTERNATING = 0x80, 0x40, 0x20, 0x10


@dataclass(frozen=True)
class Field:
    span: tuple[int, int]  # the offset and length of its message
    within: int  # its place among the fields of that message
    edition: int
    kind: str
    reduced: bool = False  # its rows differ in length
    order: int = 0

    @property
    def gdal_places_it(self) -> bool:
        if self.reduced or self.kind not in (_PLAIN, _ROTATED, _PROJECTED):
            return False
        known = _NORTHWARD | (_ALTERNATING if self.edition == 2 else 0)
        return not self.order & ~(known if self.kind == _PROJECTED else known | _BY_COLUMN)

    @property
    def eccodes_places_it(self) -> bool:
        return self.kind != _PROJECTED and not self.order & ~(_WESTWARD | _NORTHWARD | _BY_COLUMN)

    @property
    def corner_in_doubt(self) -> bool:
        """Whether it is unclear which corner of the grid the file states.

        The standard has the stated corner in the north here, but both libraries take it for the southern one.
        """
        return (self.edition, self.kind) == (2, _PROJECTED) and not self.order & _NORTHWARD

    @property
    def grid_name(self) -> str:
        traits = {
            "reduced": self.reduced,
            "east-to-west": self.order & _WESTWARD,
            "alternately scanned": self.order & _ALTERNATING,
            "staggered": self.order & 0x0F,
        }
        return " ".join([*(name for name, has in traits.items() if has), self.kind])


def list_fields(path: str, label: str) -> tuple[list[Field], bool]:
    """The fields of the whole messages, and whether the file ends within a further one."""
    fields: list[Field] = []
    cut = False
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = content.find(b"GRIB")
        while start >= 0 and not cut:
            edition = _number(content, start + 7, 1)
            found = (
                list({1: _first_edition, 2: _second_edition}[edition](content, start))
                if edition in (1, 2)
                else None
            )
            end = sum(found[0].span) if found else start + 4
            cut = found is not None and (end <= start or content[end - 4 : end] != b"7777")
            fields += found if found and not cut else []
            start = content.find(b"GRIB", end)
    if not fields:
        raise InputError(f"{label} is truncated or damaged: it has no whole GRIB message. Download it again.")
    return fields, cut


def _number(content: mmap.mmap, at: int, size: int) -> int:
    return int.from_bytes(content[at : at + size])


def _grid(content: mmap.mmap, edition: int, template: int, section: int) -> tuple[str, int]:
    kind, at = _GRIDS.get((edition, template), (f"template {template}", None))
    return kind, 0 if at is None else _number(content, section + at, 1)


def _first_edition(content: mmap.mmap, start: int) -> Iterator[Field]:
    length, present = _number(content, start + 4, 3), _number(content, start + 15, 1)
    grid = data = start + 8 + _number(content, start + 8, 3)
    for optional in (0x80, 0x40):  # the grid and the bitmap
        data += _number(content, data, 3) if present & optional else 0
    if length & 2**23 and (spare := _number(content, data, 3)) < 120:  # ECMWF's way to pass 8 MiB
        length = (length - 2**23) * 120 - spare + 4
    if not present & 0x80:
        yield Field((start, length), 0, 1, "predefined")
        return
    kind, order = _grid(content, 1, _number(content, grid + 5, 1), grid)
    reduced = 0xFFFF in (_number(content, grid + 6, 2), _number(content, grid + 8, 2))
    yield Field((start, length), 0, 1, kind, reduced, order)


def _second_edition(content: mmap.mmap, start: int) -> Iterator[Field]:
    length, at, count = _number(content, start + 8, 8), start + 16, 0
    kind, reduced, order = "missing", False, 0
    while at < start + length - 4 and (size := _number(content, at, 4)) >= 5:
        section = _number(content, at + 4, 1)
        if section == 3:
            kind, order = _grid(content, 2, _number(content, at + 12, 2), at)
            reduced = _number(content, at + 10, 1) > 0
        if section == 7:
            yield Field((start, length), count, 2, kind, reduced, order)
            count += 1
        at += size
