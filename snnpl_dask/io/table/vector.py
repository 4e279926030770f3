"""Layers of points that OGR reads: GeoPackage, shapefile, GeoJSON, FlatGeobuf and the rest."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from snnpl_dask.errors import InputError, unknown_name
from snnpl_dask.io.source import limits
from snnpl_dask.io.source.extras import require
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.download import local_copy
from snnpl_dask.io.table.numbers import is_numeric
from snnpl_dask.io.table.table import Batch, Table, numbered
from snnpl_dask.wording import opt

_SIDECARS = (".shx", ".dbf", ".prj", ".cpg")
# The fields that a format gives every feature, by OGR's driver.
_KML = "id Name description Description timestamp begin end altitudeMode tessellate extrude visibility drawOrder icon"
_GPX = (
    "track_fid track_seg_id track_seg_point_id route_fid route_point_id ele time course speed magvar geoidheight name "
    "cmt desc src url urlname link1_href link1_text link1_type link2_href link2_text link2_type sym type fix sat hdop "
    "vdop pdop ageofdgpsdata dgpsid"
)
_OWN_FIELDS = {"KML": _KML, "LIBKML": _KML, "GPX": _GPX}


class NoLayer(InputError):
    """The file holds no features; a GeoPackage may still hold a raster."""


@dataclass(frozen=True)
class _Layer:
    address: str
    member: str | None
    name: str | None = None
    count: int = 1

    @contextmanager
    def _opened(self) -> Iterator[tuple[Any, str]]:
        pyogrio = require("pyogrio", "vector", "Reading a vector file")
        path = local_copy(self.address, None, _SIDECARS if files.suffix(self.address) == ".shp" else ())
        try:
            yield pyogrio, f"/vsizip/{path}/{self.member}" if self.member else path
        except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError, OSError) as error:
            raise NoLayer(
                f"{files.public_address(self.address)} has no readable layer: it may be truncated or damaged "
                f"({files.scrub(error)})."
            ) from None

    def layer_names(self) -> list[str]:
        with self._opened() as (pyogrio, path):
            layers = pyogrio.list_layers(path).tolist()
            if (
                layers and self.driver(layers[0][0]) == "GPX"
            ):  # which always has five layers, some of them empty
                points = [name for name, kind in layers if kind.startswith("Point")]
                return [name for name in points if len(pyogrio.raw.read(path, name, max_features=1)[2])]
        return [name for name, kind in layers if kind] or [name for name, _ in layers]

    def driver(self, layer: str) -> str:
        if files.suffix(self.member or self.address) not in (".kml", ".gpx"):
            return ""
        with self._opened() as (pyogrio, path):
            return str(pyogrio.read_info(path, layer)["driver"])

    def describe(self) -> tuple[dict[str, Any], Any]:
        with (
            self._opened() as (ogr, path),
            ogr.open_arrow(path, self.name, use_pyarrow=True) as (meta, reader),
        ):
            return meta, reader.schema

    def read(self, piece: int, columns: Sequence[str]) -> Iterator[Batch]:
        with self._opened() as (ogr, path), ogr.open_arrow(path, self.name, use_pyarrow=True) as (_, reader):
            yield from numbered(part.rename_columns(_names(part.schema)) for part in reader)


def _names(schema: Any) -> list[str]:
    free = "geometry" not in schema.names
    return ["geometry" if name == "wkb_geometry" and free else name for name in schema.names]


def _is_cut_short(shapefile: str) -> bool:
    """Whether a shapefile is shorter than its header says.

    OGR reads the shapes of a lost end as empty. The header states the length, in words of two bytes.
    """
    return (files.size(shapefile) or 0) < 2 * int.from_bytes(files.read_bytes(shapefile, 24, 4))


def read_vector(address: str, member: str | None, layer: str | None) -> Table:
    label = files.public_address(address)
    layers = _Layer(address, member).layer_names()
    if files.suffix(address) == ".shp" and _is_cut_short(address):
        raise InputError(f"{label} is truncated or damaged. Copy or download it again.")
    if not layers:
        raise NoLayer(f"{label} has no layer of features.")
    if layer is None and len(layers) > 1:
        raise InputError(
            f"{label} has several layers. Choose one with {opt('variable')}: {', '.join(layers)}."
        )
    if layer is not None and layer not in layers:
        raise unknown_name("layer", layer, layers)
    pieces = _Layer(address, member, layer or layers[0])
    meta, schema = pieces.describe()
    limits.check_columns(label, len(schema))
    names = _names(schema)
    shapes = meta["geometry_name"] or "wkb_geometry"
    geometry = names[schema.names.index(shapes)] if shapes in schema.names else None
    numeric = tuple(field.name for field in schema if is_numeric(field.type))
    driver = pieces.driver(layer or layers[0])
    aside, fallback = frozenset(_OWN_FIELDS.get(driver, "").split()), "ele" if driver == "GPX" else None
    return Table(label, tuple(names), pieces, numeric, geometry, meta["crs"], aside=aside, fallback=fallback)
