"""What a store says of itself, in the attributes of its root group."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

from snnpl_dask.data.points import SIDE, SIZES
from snnpl_dask.errors import InputError
from snnpl_dask.io.source.facts import NoCrsWarning
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.workspace import ROOT_METADATA

FORMAT_VERSION = 4

# A store that has none of these is of version 1.
_SINCE_VERSION_2 = (
    "attribute_names",
    "detection_limit",
    "categories",
    "class_rasters",
    "error",
    "error_raster",
)
_SINCE_VERSION_3 = ("clock", "secondary")
_ATTRIBUTES_SINCE_VERSION_4 = {SIDE, *SIZES}

_UNLISTED_NO_CRS = "The input has no CRS"


@dataclass(frozen=True)
class Manifest:
    layout: str  # "grid" or "points"
    geometry: dict[str, Any]  # the shapes of the arrays and, for a grid, its transform and axes
    counts: list[int]  # by tile
    digests: list[list[int]]  # by tile and array
    crs: str | None
    geographic: bool
    coordinate_unit: str
    name: str
    value_unit: str | None
    scale_offset: list[float]
    covariate_names: list[str]  # those that are stored
    covariate_rasters: dict[str, str]  # those that are read from rasters on opening
    repeats: list[Any]
    warnings: list[str]
    options: dict[str, Any]  # of the ingest
    attribute_names: list[str] = field(default_factory=list)  # those that are stored
    detection_limit: float | None = None
    categories: dict[str, list[str]] = field(default_factory=dict)
    class_rasters: list[str] = field(default_factory=list)
    error: str | None = None
    error_raster: dict[str, Any] | None = None
    labels: dict[str, Any] = field(default_factory=dict)  # such as long_name, which any reader may ignore
    clock: dict[str, Any] | None = None  # of a cube, or of points with times
    secondary: dict[str, Any] | None = None  # where a second variable is read on opening

    @property
    def attrs(self) -> dict[str, Any]:
        # As one string, so that the attributes can go into NetCDF too.
        about_crs = [at for at, warning in enumerate(self.warnings) if isinstance(warning, NoCrsWarning)]
        content = {
            name: value
            for name, value in asdict(self).items()
            if name not in _SINCE_VERSION_2 + _SINCE_VERSION_3 or value not in (None, [], {})
        }
        labels = content.pop("labels")
        return {
            "snnpl_format_version": 4
            if _ATTRIBUTES_SINCE_VERSION_4.intersection(self.attribute_names)
            else 3
            if content.keys() & _SINCE_VERSION_3
            else 2
            if content.keys() & _SINCE_VERSION_2
            else 1,
            "snnpl_store": json.dumps(content),
            "snnpl_crs_warnings": json.dumps(about_crs),
        } | ({"snnpl_labels": json.dumps(labels)} if labels else {})


def _restored(attrs: dict[str, Any]) -> Manifest:
    """Read the manifest from a store's attributes.

    Warnings about the CRS get their type back. In an older store, which lists none, they are known by their text.
    """
    manifest = Manifest(
        **json.loads(attrs["snnpl_store"]), labels=json.loads(attrs.get("snnpl_labels", "{}"))
    )
    unlisted = [at for at, text in enumerate(manifest.warnings) if text.startswith(_UNLISTED_NO_CRS)]
    for at in json.loads(attrs["snnpl_crs_warnings"]) if "snnpl_crs_warnings" in attrs else unlisted:
        manifest.warnings[at] = NoCrsWarning(manifest.warnings[at])
    return manifest


def read_manifest(address: str) -> Manifest:
    label = files.public_address(address)
    try:
        attrs = json.loads(files.read_bytes(files.extended(address, f"/{ROOT_METADATA}")))["attributes"]
        version = attrs["snnpl_format_version"]
        if version <= FORMAT_VERSION:
            return _restored(attrs)
    except (ValueError, LookupError, TypeError):
        raise InputError(f"The metadata of the store {label} is damaged. Ingest the data again.") from None
    raise InputError(
        f"The store {label} has format version {version}, newer than the version {FORMAT_VERSION} that this "
        "release reads. Upgrade snnpl-dask, or ingest the data again."
    )
