"""Which field of a GRIB file: by its number, or by variable, time, level and step."""

import datetime
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from snnpl_dask.errors import InputError, UnclearChoice, unknown_name
from snnpl_dask.io.raster import grib_codes
from snnpl_dask.io.raster.grib_fields import Field
from snnpl_dask.io.raster.handles import Place, UnknownFormat, opened
from snnpl_dask.io.source.facts import FirstBandWarning
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.wording import Bare, opt

DIMENSIONS = ("time", "level", "step")  # when it is valid, in UTC; where; the hours of forecast


@dataclass(frozen=True)
class Entry:
    band: int
    names: tuple[str, ...]
    labels: dict[str, str]
    description: str | None = None


def list_entries(path: str, fields: Sequence[Field], label: str) -> list[Entry]:
    """List a file's fields as GDAL names them, so that a choice means the same with and without ecCodes."""
    try:
        with opened(Place(path)) as handle:
            dataset = handle.dataset
            if dataset.count >= len(fields):
                numbers = range(1, len(fields) + 1)
                return [_from_gdal(n, dataset.tags(n), dataset.descriptions[n - 1]) for n in numbers]
    except UnknownFormat:
        pass
    if not grib_codes.installed():
        raise InputError(
            f"GDAL cannot list the fields of {label}. Give {opt('band')}, or pip install 'snnpl-dask[grib]'"
        )
    keys = ("shortName", "validityDate", "validityTime", "level", "typeOfLevel", "endStep")
    entries = []
    for band, field in enumerate(fields, start=1):
        name, day, clock, level, surface, step = grib_codes.read_keys(path, field, label, *keys)
        time = _time_text(datetime.datetime.strptime(day + clock.zfill(4), "%Y%m%d%H%M"))
        entries.append(Entry(band, (name,), {"time": time, "level": f"{level}-{surface}", "step": step}))
    return entries


def _from_gdal(band: int, tags: dict[str, str], description: str) -> Entry:
    valid, forecast = (
        int(tags.get(key, "0").split()[0]) for key in ("GRIB_VALID_TIME", "GRIB_FORECAST_SECONDS")
    )
    labels = {
        "time": _time_text(datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=valid)),
        "level": tags.get("GRIB_SHORT_NAME", ""),
        "step": f"{forecast / 3600:g}",
    }
    return Entry(band, (tags.get("GRIB_ELEMENT", ""),), labels, description)


def _time_text(time: datetime.datetime) -> str:
    return str(time).removesuffix(" 00:00:00")


def labels_along(entries: Iterable[Entry], dimension: str) -> list[str]:
    if dimension not in DIMENSIONS:
        raise unknown_name("dimension", dimension, DIMENSIONS)
    return list(dict.fromkeys(entry.labels[dimension] for entry in entries))


def choose_band(
    path: str, fields: Sequence[Field], label: str, options: ReadOptions
) -> tuple[int, list[str]]:
    """The number of the field, from 1, and warnings."""
    if options.variable is None and not options.select and not options.index:
        if (options.band or 1) > len(fields):
            raise UnclearChoice(
                f"{label} has no band {options.band}. Give {opt('band')} from 1 to {len(fields)}."
            )
        if options.band is None and len(fields) > 1:
            hint = (
                f"A GRIB field can also be chosen with {opt('variable')} and "
                f"{opt('select', {'time': Bare('LABEL')})}."
            )
            return 1, [FirstBandWarning(f"{FirstBandWarning.of(len(fields))} {hint}")]
        return options.band or 1, []
    entries = list_entries(path, fields, label)
    described = [entry.band for entry in entries if entry.description == options.variable is not None]
    if described and not options.select and not options.index:
        several = f"{len(described)} bands have that description, and band {described[0]} was read."
        return described[0], [several] * (len(described) > 1)
    entries = of_variable(entries, path, fields, label, options.variable)
    for dimension, wanted in (options.select or {}).items():
        entries = _selected(entries, dimension, wanted)
    for dimension, position in (options.index or {}).items():
        labels = labels_along(entries, dimension)
        if position >= len(labels):
            raise InputError(
                f"{opt('index', {dimension: position})} is past the end. {_choices(dimension, labels)}"
            )
        entries = [entry for entry in entries if entry.labels[dimension] == labels[position]]
    if options.band is not None:
        entries = [entry for entry in entries if entry.band == options.band]
        if not entries:
            raise InputError(
                f"Band {options.band} of {label} is not among the chosen fields. Leave out {opt('band')}."
            )
    if len(entries) > 1:
        raise UnclearChoice(f"{len(entries):,} fields of {label} match. {_what_differs(entries)}")
    return entries[0].band, []


def of_variable(
    entries: list[Entry], path: str, fields: Sequence[Field], label: str, variable: str | None
) -> list[Entry]:
    """The entries of one variable, by GDAL's name, such as TMP, or else by one of ecCodes', such as 2t or t2m."""
    if variable is None:
        return entries

    def named(candidates: list[Entry]) -> list[Entry]:
        return [
            entry
            for entry in candidates
            if variable.casefold() in map(str.casefold, entry.names) or variable == entry.description
        ]

    if not named(entries) and grib_codes.installed():
        entries = [
            replace(
                entry,
                names=(*entry.names, *grib_codes.read_keys(path, field, label, "shortName", "cfVarName")),
            )
            for entry, field in zip(entries, fields, strict=True)
        ]
    if not named(entries):
        raise unknown_name(
            "variable", variable, dict.fromkeys(name for each in entries for name in each.names)
        )
    return named(entries)


def _selected(entries: list[Entry], dimension: str, wanted: Any) -> list[Entry]:
    """The entries with a label along a dimension. It may be cut short, as in 2007-03 or, for a level, 85000."""
    labels = labels_along(entries, dimension)
    text = f"{wanted:g}" if isinstance(wanted, float) else str(wanted)
    if dimension == "time":
        text = re.sub(r"(Z|\.0+)$", "", text).replace("T", " ")

    def starts(label: str) -> bool:
        whole = f"{label} 00:00:00" if dimension == "time" and " " not in label else label
        return re.match(rf"{re.escape(text)}($|[-: ])", whole) is not None

    matches = [text] if text in labels else list(filter(starts, labels))
    if not matches:
        raise InputError(
            f"{opt('select', {dimension: wanted})} matches no field. {_choices(dimension, labels)}"
        )
    return [entry for entry in entries if entry.labels[dimension] in matches]


def _listed(labels: Sequence[str]) -> str:
    return ", ".join(labels if len(labels) <= 40 else [*labels[:20], "...", labels[-1]])


def _choices(dimension: str, labels: Sequence[str]) -> str:
    return f"Choose with {opt('select', {dimension: Bare('LABEL')})}: {_listed(labels)}."


def _what_differs(entries: list[Entry]) -> str:
    names = list(dict.fromkeys(entry.names[0] for entry in entries))
    if len(names) > 1:
        return f"Choose with {opt('variable')}: {_listed(names)}."
    for dimension in DIMENSIONS:
        if len(labels := labels_along(entries, dimension)) > 1:
            return _choices(dimension, labels)
    return f"Choose with {opt('band')}: {_listed([str(entry.band) for entry in entries])}."
