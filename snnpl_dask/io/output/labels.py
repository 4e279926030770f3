"""The names, units and attributes that describe a result, in any format."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from snnpl_dask.version import VERSION

STACKED = "value"


@dataclass(frozen=True)
class Labels:
    dtype: str = "float64"  # of a raster; tables are always in double precision
    variables: Mapping[str, Mapping[str, str]] = field(
        default_factory=dict
    )  # `units` and `long_name`, by result
    scalars: Mapping[str, Any] = field(
        default_factory=dict
    )  # coordinates, as (value, attrs) in CF's encoding
    tags: Mapping[str, str] = field(default_factory=dict)
    along: str | None = None  # a dimension, along which the `variables` become the one variable `value`

    def of(self, name: str) -> dict[str, str]:
        return dict(self.variables.get(name, {}))

    @property
    def file_attrs(self) -> dict[str, str]:
        """The file's global attributes. The version also marks a Zarr store as one that may be replaced."""
        return {"snnpl_version": VERSION, **self.tags}


UNLABELLED = Labels()
