"""The metadata and the manifest of a store whose chunks are written."""

from dataclasses import asdict, astuple, dataclass
from typing import Any

from snnpl_dask.io.raster.georeference import GRID_MAPPING, coordinate_attrs
from snnpl_dask.io.source.facts import InputSource
from snnpl_dask.io.source.options import ReadOptions
from snnpl_dask.io.storage import files
from snnpl_dask.io.storage.workspace import Workspace
from snnpl_dask.io.store.manifest import Manifest
from snnpl_dask.io.store.metadata import Metadata
from snnpl_dask.io.store.points import FOLDER, PointArrays

_RECORDED_APART = ("covariate", "categorical", "error", "secondary", "stations")


@dataclass(frozen=True, eq=False)
class Written:
    source: InputSource
    records: list[dict[str, Any]]  # by tile
    resumed: int
    arrays: PointArrays | None = None
    merged_later: int = 0  # cells at poles and seams are stored as they were, and merge on opening
    notes: tuple[str, ...] = ()


def describe(workspace: Workspace, written: Written, options: ReadOptions) -> None:
    source, metadata = written.source, Metadata(workspace.put, FOLDER)
    attrs = {"long_name": source.name, "units": source.value_unit, "grid_mapping": GRID_MAPPING}
    if written.arrays is None:
        geometry = _describe_grid(metadata, source, attrs)
    else:
        geometry = _describe_points(metadata, source, attrs, written.arrays)
    manifest = Manifest(
        "grid" if written.arrays is None else "points",
        geometry,
        [record["count"] for record in written.records],
        [record["digests"] for record in written.records],
        source.crs,
        source.geographic,
        source.coordinate_unit,
        source.name,
        source.value_unit,
        list(source.scale_offset),
        list(source.covariate_names),
        {name: files.scrub(address) for name, address in source.covariate_rasters.items()},
        list(astuple(source.repeats)),
        list(source.warnings),
        {name: value for name, value in options.given().items() if name not in _RECORDED_APART},
        list(source.attribute_names),
        source.detection_limit,
        {column: list(levels) for column, levels in source.categories.items()},
        list(source.class_rasters),
        source.error,
        None if source.error_raster is None else dict(source.error_raster),
        {
            name: value
            for name, value in (
                ("long_name", source.long_name),
                ("meaning", source.meaning),
                ("scalars", source.scalars),
            )
            if value
        },
        None if source.clock is None else asdict(source.clock),
        None if source.secondary_origin is None else dict(source.secondary_origin),
    )
    metadata.write(manifest.attrs)


def _describe_grid(metadata: Metadata, source: InputSource, attrs: dict[str, Any]) -> dict[str, Any]:
    layout: Any = source.layout
    sizes, digests = metadata.add_grid(layout.grid, source.axes, source.crs)
    time = {}
    if source.time_axis is not None:
        axis = source.time_axis.axis
        sizes = {axis.name: len(axis.values), **sizes}
        digest = metadata.add_vector(axis.name, axis.values, axis.attrs)
        time["time"] = _described(axis, digest) | {"times": layout.times.tolist(), "period": layout.period}
        if axis.bounds is not None:
            time["time"]["bounds"] = [axis.bounds.name, axis.bounds.values.tolist()]
    metadata.declare(
        "value", sizes, layout.chunk_shape, source.float_type, {**attrs, "coordinates": GRID_MAPPING}
    )
    axes = [
        _described(axis, digest)
        for axis, digest in (zip((source.axes.y, source.axes.x), digests, strict=True) if source.axes else ())
    ]
    return {
        "shape": layout.grid.shape,
        "transform": layout.grid.transform,
        "chunks": layout.tile_shape,
        "dtype": source.float_type,
        "axes": axes,
        "x_first": bool(source.axes and source.axes.x_first),
        **time,
    }


def _described(axis: Any, digest: int) -> dict[str, Any]:
    return {"name": axis.name, "attrs": dict(axis.attrs), "dtype": axis.values.dtype.name, "digest": digest}


def _describe_points(
    metadata: Metadata, source: InputSource, attrs: dict[str, Any], arrays: PointArrays
) -> dict[str, Any]:
    metadata.add_crs(source.crs)
    sizes, placed = (
        {"tile": source.layout.tile_count, "slot": arrays.slots},
        {"coordinates": f"x y {GRID_MAPPING}"},
    )
    covariates = [{"long_name": name, **placed} for name in (*source.covariate_names, *arrays.attributes)]
    for name, own in zip(
        arrays.names, [*coordinate_attrs(source.crs), {**attrs, **placed}, *covariates], strict=True
    ):
        metadata.declare(name, sizes, (1, arrays.slots), "float64", own)
    return {"slots": arrays.slots}
