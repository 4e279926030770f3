"""The settings of a pipeline file that name files, or may hold placeholders."""

import datetime
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from snnpl_dask.errors import InputError
from snnpl_dask.io.storage import files
from snnpl_dask.workflow.syntax import expand

STORE = "data.zarr"

_RASTERS = (".tif", ".tiff", ".vrt", ".nc", ".zarr", ".asc", ".img", ".grd", ".grib", ".grib2")
_RESULT = re.compile(r"\w[\w.+-]*\.(tif|tiff|csv|csv\.gz|parquet|pq|zarr|nc|gpkg)", re.IGNORECASE)


@dataclass(frozen=True)
class Paths:
    folder: str  # of the pipeline file, where relative paths start
    date: datetime.date

    def text(self, key: str, value: Any) -> str:
        text = expand(str(value), self.date) if type(value) in (str, int) else ""
        if not text or "\0" in text:
            raise InputError(f"`{key}` needs a value: one path, name or line of text.")
        return text

    def file(self, key: str, value: Any) -> str:
        return self._resolve(self.text(key, value))

    def setting(self, key: str, value: Any) -> Any:
        if key in ("test", "at", "like", "mask", "zones", "stations"):
            return self.file(key, value)
        if key in ("output", "parameter_map", "title", "scheduler"):
            return self.text(key, value)
        if key in ("covariate", "categorical"):
            return [self._covariate(each) for each in (value if isinstance(value, list) else [value])]
        if key in ("error", "secondary"):
            return self._covariate(value)
        if key == "select" and isinstance(value, dict):
            return {
                dim: self.text(key, label) if isinstance(label, str) else label
                for dim, label in value.items()
            }
        return value

    def _resolve(self, text: str) -> str:
        whole = files.is_url(text) or files.is_gdal_name(text) or text.startswith(("~", "file://"))
        return files.locate(text if whole else os.path.join(self.folder, text))

    def _covariate(self, value: Any) -> str:
        """Resolve a covariate as a raster's address, or else leave it as a column's name, dots and slashes included."""
        text = self.text("covariate", value)
        address = self._resolve(text)
        path = files.split_layer(address)[0]
        return address if files.suffix(path) in _RASTERS or os.path.isfile(path) else text


def result_name(keywords: Mapping[str, Any]) -> str:
    """The name of the prediction within an analysis's folder."""
    name = keywords.get("output", "prediction.csv" if keywords.keys() & {"at", "zones"} else "prediction.tif")
    if not _RESULT.fullmatch(name) or name.casefold() in (STORE, "estimates.csv"):
        raise InputError(
            "`output` is a new name inside the output folder, such as prediction.tif. "
            "It ends with .tif, .csv, .parquet, .gpkg, .zarr or .nc."
        )
    return name
