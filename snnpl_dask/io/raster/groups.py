"""Variables in groups, whose coordinates may stand in a parent or a sibling group."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from posixpath import commonpath
from typing import Any

import xarray as xr

from snnpl_dask.io.raster.conventions import coordinate_role
from snnpl_dask.io.raster.layers import InFile

# By name: the group that holds a variable, and what its dimensions are called in the group that needs it.
Loans = Mapping[Any, tuple[str, tuple[Any, ...]]]


def find_loans(groups: Mapping[str, xr.Dataset], path: str) -> Loans:
    """Find what a group must borrow: fitting coordinates from the nearest group, and its parents' labels."""
    own = groups[path]
    loans: dict[Any, tuple[str, tuple[Any, ...]]] = {}
    roles = {coordinate_role(key, each.attrs) for key, each in own.variables.items() if each.ndim}
    named = " ".join(
        str({**each.encoding, **each.attrs}.get(key, ""))
        for each in own.variables.values()
        for key in ("coordinates", "grid_mapping")
    )
    mentioned = {word.rstrip(":").rpartition("/")[2] for word in named.split()} | {"spatial_ref", "crs"}

    def remoteness(other: str) -> tuple[Any, ...]:
        cited = other != "/" and f"{other.strip('/')}/" in named
        return not cited, -len(commonpath([other, path])), len(other)

    for other in sorted(set(groups) - {path}, key=remoteness):
        is_parent, taken = path.startswith(f"{other.rstrip('/')}/"), set(roles)
        for key, variable in groups[other].variables.items():
            dims = None if key in own.variables or key in loans else _fitting_dims(variable, own)
            role = coordinate_role(key, variable.attrs) if variable.ndim else None
            labels = is_parent and (variable.dims == (key,) or (key in mentioned and not variable.ndim))
            if dims is not None and (labels or (role is not None and role not in taken)):
                loans[key] = other, dims
                roles.add(role)
    return loans


def _fitting_dims(variable: xr.Variable, dataset: xr.Dataset) -> tuple[Any, ...] | None:
    """The dataset's dimensions that a variable of another group fits, or None.

    By name or, for two dimensions, by shape: HDF5 files name their dimensions anew in each group.
    """
    if all(dataset.sizes.get(dim) == size for dim, size in variable.sizes.items()):
        return variable.dims
    alike = (each.dims[-2:] for each in dataset.data_vars.values() if each.shape[-2:] == variable.shape)
    return next(alike, None) if variable.ndim == 2 else None


def joined(groups: Mapping[str, xr.Dataset], path: str, loans: Loans) -> xr.Dataset:
    borrowed = {}
    for key, (other, dims) in loans.items():
        variable = groups[other].variables[key]
        if dims != variable.dims:
            variable = variable.copy(deep=False)
            variable.dims = dims
        borrowed[key] = variable
    dataset = groups[path].assign_coords(borrowed)
    return dataset.assign_attrs({**groups["/"].attrs, **dataset.attrs}) if "/" in groups else dataset


@dataclass(frozen=True, eq=False)
class InGroups:
    """A group of a file, with what it borrows from others."""

    file: InFile
    path: str
    loans: Loans

    @contextmanager
    def open(self) -> Iterator[xr.Dataset]:
        paths = {self.path, *(other for other, _ in self.loans.values())}
        with ExitStack() as stack:
            groups = {
                path: stack.enter_context(replace(self.file, group=path.strip("/") or None).open())
                for path in sorted(paths)
            }
            yield joined(groups, self.path, self.loans)
