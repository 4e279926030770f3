"""Which variable of a labelled data set, on which coordinates, at which step."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from snnpl_dask.errors import InputError, UnclearChoice, unknown_name
from snnpl_dask.io.raster.conventions import coordinate_role, grid_mapping, is_geographic, packing_of
from snnpl_dask.io.source.facts import FirstBandWarning
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.source.units import metres_in
from snnpl_dask.wording import Bare, opt


@dataclass(frozen=True)
class Placing:
    x: Any  # names of coordinate variables; None where the dimensions have none
    y: Any
    dims: tuple[Any, ...]  # y then x on a grid
    degrees: bool


def find_placing(dataset: xr.Dataset, name: Any, options: ReadOptions) -> Placing | None:
    """Find the coordinates that place a variable's values.

    Projected coordinates are preferred to longitude and latitude when their CRS is known.
    """
    dims = dataset.variables[name].dims
    found: dict[tuple[bool, int], list[Any]] = {}
    for key, variable in dataset.variables.items():
        usable = (
            key != name and variable.ndim and variable.dtype.kind in "iuf" and set(variable.dims) <= set(dims)
        )
        if usable and (kind := coordinate_role(key, variable.attrs)):
            found.setdefault(kind, []).append(key)
    if options.x is not None or options.y is not None:
        return _named_placing(dataset, dims, options)
    mapping = grid_mapping(dataset, name)
    projected = options.crs is not None or mapping.get("grid_mapping_name", "") not in (
        "",
        "latitude_longitude",
    )
    projected = projected or "crs_wkt" in mapping or "spatial_ref" in mapping
    if options.crs is None and is_geographic(mapping):  # which says nothing of axes in metres
        units = [str(dataset.variables[key].attrs.get("units", "")) for key in found.get((False, 0), [])]
        projected = projected and not any(unit and metres_in(unit) for unit in units)
    for degrees in (False, True) if projected else (True, False):
        if (degrees, 0) in found and (degrees, 1) in found:
            x, y = (min(found[degrees, axis], key=lambda key: dataset.variables[key].ndim) for axis in (0, 1))
            return _placing(dataset, x, y, degrees, options)
    named = {kind[1]: dim for dim in dims if (kind := coordinate_role(dim, {}))}
    bare = (named[1], named[0]) if len(named) == 2 else dims[-2:]
    if len(bare) == 2 and not any(dim in dataset.variables for dim in bare):
        return Placing(None, None, bare, False)
    return None


def _named_placing(dataset: xr.Dataset, dims: tuple[Any, ...], options: ReadOptions) -> Placing | None:
    if options.x is None or options.y is None:
        raise InputError(f"For a labelled array, give both {opt('x')} and {opt('y')}, or neither.")
    for key in (options.x, options.y):
        if key not in dataset.variables:
            raise unknown_name("coordinate", key, map(str, dataset.variables))
    if not {*dataset[options.x].dims, *dataset[options.y].dims} <= set(dims):
        return None
    kind = coordinate_role(options.x, dataset[options.x].attrs)
    return _placing(dataset, options.x, options.y, kind is not None and kind[0], options)


def _placing(dataset: xr.Dataset, x: Any, y: Any, degrees: bool, options: ReadOptions) -> Placing:
    # Some models repeat their two-dimensional coordinates at every time step.
    along_y, along_x = dataset.variables[y].dims, dataset.variables[x].dims
    # A profile that drifts has a place at each of its levels, of which one may be chosen.
    chosen = {*(options.select or ()), *(options.index or ())}.intersection(along_y, along_x)
    dims = tuple(dict.fromkeys([*along_y, *along_x]))
    return Placing(x, y, (tuple(dim for dim in dims if dim not in chosen) or dims)[-2:], degrees)


def layers_of(dataset: xr.Dataset, options: ReadOptions) -> dict[str, tuple[Any, Placing]]:
    """The variables that hold numbers at locations."""
    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    layers = {}
    for name, variable in dataset.data_vars.items():
        if (
            name not in bounds
            and variable.dtype.kind in "iufb"
            and (placing := find_placing(dataset, name, options))
        ):
            layers[str(name)] = name, placing
    coordinates = {str(key) for _, placing in layers.values() for key in (placing.x, placing.y)}
    layers = {key: layer for key, layer in layers.items() if key not in coordinates}
    return {key: layer for key, layer in layers.items() if layer[1].x is not None} or layers


def choose_variable(
    dataset: xr.Dataset, label: str, options: ReadOptions, any_layer: bool
) -> tuple[Any, Placing]:
    layers, wanted = layers_of(dataset, options), options.variable or options.value
    if not layers:
        raise InputError(
            f"Cannot tell which are the coordinates of {label}, or it has no numbers on them. "
            f"Name them with {opt('x')} and {opt('y')}, from: {', '.join(map(str, dataset.variables))}."
        )
    if wanted is not None:
        if wanted not in layers:
            raise unknown_name("variable", wanted, layers)
        return layers[wanted]
    choices = [key for key in layers if key not in options.layers] or list(layers)
    if len(choices) > 1 and not any_layer:
        raise UnclearChoice(
            f"{label} has several variables. Choose one with {opt('variable')}: {', '.join(choices)}."
        )
    return layers[choices[0]]


def choose_positions(
    dataset: xr.Dataset, name: Any, placing: Placing, options: ReadOptions, any_layer: bool
) -> tuple[dict[Any, int], list[str]]:
    """A position along each dimension that is not spatial, and warnings."""
    sizes = {str(dim): size for dim, size in dataset.variables[name].sizes.items() if dim not in placing.dims}
    select, positions = options.select or {}, dict(options.index or {})
    notes: list[str] = []
    for dim in [*select, *positions]:
        if dim in placing.dims:
            raise InputError(
                f"{dim!r} was taken as a dimension of space of {name!r}, so one step of it cannot be "
                f"chosen. If it is not, name the variables that hold the places with {opt('x')} and "
                f"{opt('y')}. For a part, use {opt('bbox')}."
            )
        if dim not in sizes:
            raise (
                unknown_name("dimension", dim, sizes)
                if sizes
                else InputError(
                    f"{name!r} has no dimension {dim!r} to choose along: it is one layer. "
                    "Leave that option out."
                )
            )
        if dim in select and dim in positions:
            raise InputError(f"Choose {dim} with {opt('select')} or with {opt('index')}, not both.")
    positions.update({dim: _position(dataset, dim, label) for dim, label in select.items()})
    free = [dim for dim, size in sizes.items() if size > 1 and dim not in positions]
    if options.band is not None and (options.band > 1 or free):
        if len(free) != 1 or options.band > sizes[free[0]]:
            raise UnclearChoice(
                f"{name!r} has no band {options.band}. "
                f"Choose its layer with {opt('index')} or {opt('select')}."
            )
        positions[free.pop()] = options.band - 1
    if free == ["band"]:
        notes.append(FirstBandWarning.of(sizes["band"]))
    elif free and not any_layer:
        choices = " ".join(_choices(dataset, dim) for dim in free)
        dated = [dim for dim in free if _holds_dates(dataset, dim)]
        whole = f" To use all the steps, give {opt('time', dated[0])}." if dated else ""
        raise UnclearChoice(f"{name!r} has several layers. {choices}{whole}")
    for dim, position in positions.items():
        if position >= sizes[dim]:
            raise InputError(f"{opt('index', {dim: position})} is past the end. {_choices(dataset, dim)}")
    return {dim: positions.get(dim, 0) for dim in sizes}, notes


def scalar_coordinates(dataset: xr.Dataset, name: Any, positions: dict[Any, int]) -> dict[str, Any]:
    """Each coordinate that has one value at this layer, such as time: that value and its attributes, as JSON."""
    scalars = {}
    for key, coordinate in dataset[name].coords.items():
        attrs = coordinate.attrs
        is_mapping = key in ("spatial_ref", "crs") or {"grid_mapping_name", "crs_wkt", "spatial_ref"} & set(
            attrs
        )
        if is_mapping or key == "band" or not set(coordinate.dims) <= set(positions):
            continue
        own = coordinate.variable.isel(positions, missing_dims="ignore").compute()
        own.encoding = {}
        with suppress(TypeError, ValueError, OverflowError):
            own = xr.conventions.encode_cf_variable(own)
            value: Any = own.to_numpy().item()
            value = value if own.dtype.kind in "iuf" else _text(value)
            packing = packing_of(own, False)
            if (packing.scale, packing.offset) != (1, 0):
                value = value * packing.scale + packing.offset
            kept = ("standard_name", "long_name", "units", "calendar", "axis", "positive")
            if isinstance(value, str) or np.isfinite(value):
                scalars[str(key)] = value, {each: str(own.attrs[each]) for each in kept if each in own.attrs}
    return scalars


def _labels(dataset: xr.Dataset, dim: str) -> Any:
    """A pandas index, of dates in whatever calendar where the units allow."""
    if dim not in dataset.variables:
        return None
    own = xr.Dataset(coords={dim: dataset.variables[dim]})
    try:
        return xr.decode_cf(own, decode_timedelta=False).indexes[dim]
    except (ValueError, OverflowError):  # such as "months since"
        return own.indexes[dim]


def _text(label: Any) -> str:
    return (
        label.decode(errors="replace") if isinstance(label, bytes) else str(label).removesuffix(" 00:00:00")
    )


def label_texts(dataset: xr.Dataset, dim: str) -> list[str]:
    labels = _labels(dataset, dim)
    return [_text(label) for label in (range(dataset.sizes[dim]) if labels is None else labels)]


def _holds_dates(dataset: xr.Dataset, dim: str) -> bool:
    labels = _labels(dataset, dim)
    return labels is not None and hasattr(labels[0], "year")


def _choices(dataset: xr.Dataset, dim: str) -> str:
    size, labels = dataset.sizes[dim], _labels(dataset, dim)
    by_index = f"Choose one of the {size:,} along {dim} with {opt('index', {dim: 0})} (to {size - 1})"
    if labels is None:
        return f"{by_index}."
    shown = list(map(_text, labels)) if size <= 24 else [*map(_text, labels[:12]), "...", _text(labels[-1])]
    return f"{by_index} or {opt('select', {dim: Bare('LABEL')})}: {', '.join(shown)}."


def _position(dataset: xr.Dataset, dim: str, label: Any) -> int:
    labels = _labels(dataset, dim)
    matches = np.empty(0, np.int64)
    try:
        if labels is not None and labels.dtype.kind in "iuf":
            distances = np.abs(labels.to_numpy(np.float64) - float(label))
            matches = np.flatnonzero((distances <= 1e-7 * abs(float(label))) & (distances == distances.min()))
        elif labels is not None:
            matches = np.flatnonzero([_text(own) == str(label) for own in labels])
            if not len(matches):  # a part of a date, such as 1999-07
                matches = np.atleast_1d(np.arange(len(labels))[labels.get_loc(str(label))])
    except (KeyError, ValueError, TypeError):
        pass
    if len(matches) != 1:
        count = f"{len(matches)} layers" if len(matches) else "no layer"
        raise InputError(f"{opt('select', {dim: label})} matches {count}. {_choices(dataset, dim)}")
    return int(matches[0])
