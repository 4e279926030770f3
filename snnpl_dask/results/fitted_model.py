"""A fitted model, and its file."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np

from snnpl_dask.data.dataset import Data
from snnpl_dask.errors import EstimateWarning, InputError, check_number
from snnpl_dask.estimate.uncertainty import Uncertainty
from snnpl_dask.io.loading.covariates import averaged_covariates, covariate_rasters
from snnpl_dask.io.source.facts import READING
from snnpl_dask.io.source.options import names_file
from snnpl_dask.io.storage import files
from snnpl_dask.model.spatial import Model
from snnpl_dask.results import model_file
from snnpl_dask.version import VERSION

_FIRST_OPTIONS = {"x", "y", "value", "crs", "band", "variable", "select", "index", "nodata", "bbox", "sample"}
_FIRST_OPTIONS |= {"seed", "covariate", "tile_size"}


@dataclass(frozen=True)
class DataRecord:
    """A record of the fitted data: enough to open it again, and to tell whether it has changed."""

    origin: dict[str, Any]  # "input" and "options" of `open`; empty for data that was in memory
    checksum: str
    crs: str | None
    geographic: bool
    bounds: list[float]
    name: str
    value_unit: str | None
    covariate_rasters: dict[str, str]
    categories: dict[str, list[str]] = field(default_factory=dict)
    error: str | None = None  # the column, variable or raster of the measurement errors
    reading: int = 1  # the revision of the readers that gave the checksum
    averaged: list[str] = field(default_factory=list)  # covariates that are means over each cell
    secondary: dict[str, Any] | None = None  # of a second variable: its name, origin, count and checksum
    size: list[str] | None = None  # of counts: "exposure" or "trials", and its column

    @classmethod
    def of(cls, data: Data) -> Self:
        source = data.source
        second = source.secondary and {
            "name": source.secondary.source.name,
            "origin": getattr(source, "secondary_origin", None),
            "n": source.secondary.n,
            "checksum": source.secondary.summary.checksum,
        }
        place = (source.crs, source.geographic, list(data.bounds))
        return cls(
            dict(data.origin),
            data.summary.checksum,
            *place,
            source.name,
            source.value_unit,
            covariate_rasters(data),
            {column: list(levels) for column, levels in source.categories.items()},
            source.error,
            READING,
            list(averaged_covariates(data)),
            second,
            list(getattr(source, "size", None) or ()) or None,
        )

    @property
    def inputs(self) -> list[Any]:
        """The files that the fit read."""
        errors = [self.error] if self.error and names_file(self.error) else []
        origins = filter(None, [self.origin, self.secondary and self.secondary["origin"]])
        stations = filter(None, [self.origin.get("options", {}).get("stations")])
        return [
            *(origin["input"] for origin in origins),
            *self.covariate_rasters.values(),
            *errors,
            *stations,
        ]

    @property
    def fits_version_1(self) -> bool:
        """Whether the first release would read the same observations from this record."""
        options = self.origin.get("options", {})
        selects_rows = "select" in options and files.suffix(self.origin["input"]) not in (
            ".nc",
            ".nc4",
            ".zarr",
        )
        return not (
            self.categories or self.error or self.averaged or selects_rows or options.keys() - _FIRST_OPTIONS
        )


@dataclass(frozen=True, eq=False, repr=False)
class FittedModel:
    """All that a fit found. Users hold its subclass `Fit`, which documents it."""

    model: Model
    loglik: float
    n: int
    pairs: int
    converged: bool
    warnings: list[str]
    estimated: list[str]
    settings: dict[str, Any]
    trend: dict[str, Any]  # of a spline: size, r_squared, degrees_of_freedom
    data: DataRecord
    uncertainty: Uncertainty | None
    seconds: float
    check: dict[str, Any] | None = None
    candidates: list[dict[str, Any]] | None = None  # of `auto`
    notes: list[str] = field(default_factory=list)  # for the summary: what was chosen and why, and tips
    evidence: Any = None  # the held-out predictions by which `auto` chose; they are not saved
    # Each has x, y, value, expected and dropped; and row and time, where the data has them.
    suspects: list[dict[str, Any]] = field(default_factory=list)
    importance: dict[str, float] = field(default_factory=dict)  # by covariate; they add up to 1, or are all 0

    @property
    def dropped(self) -> list[dict[str, Any]]:
        """The suspects that predictions leave out."""
        return [each for each in self.suspects if each["dropped"]]

    @property
    def params(self) -> dict[str, float]:
        """The parameters of the model, by name."""
        return dict(self.model.field.params)

    @property
    def coefficients(self) -> dict[str, float]:
        """The coefficients of the covariates and of a linear trend, by name."""
        return dict(self.model.trend.coefficients)

    @property
    def stderr(self) -> dict[str, float] | None:
        """The standard error of each estimate, or None if they were not computed."""
        return None if self.uncertainty is None else self.uncertainty.stderr

    @property
    def intervals(self) -> dict[str, list[float]] | None:
        """The 95% interval of each parameter that has a standard error."""
        if self.uncertainty is None:
            return None
        return self.uncertainty.intervals(self.params | self.coefficients, self.model.field.family)

    @property
    def distance_unit(self) -> str:
        """The unit of the scale and of the practical range."""
        return self.model.plain_metric.unit

    @property
    def practical_range(self) -> float:
        """The distance at which the correlation has fallen to 0.05."""
        return self.model.field.practical_range

    def to_dict(self) -> dict[str, Any]:
        """The facts that ``snnpl fit --json`` prints."""
        keys = "params coefficients stderr intervals loglik n pairs converged distance_unit practical_range"
        facts = {
            key: getattr(self, key) for key in (*keys.split(), "estimated", "trend", "settings", "seconds")
        }
        spread = self.uncertainty
        matrix = spread and {
            "method": spread.method,
            "names": list(spread.names),
            "matrix": spread.matrix.tolist(),
        }
        tried = {} if self.candidates is None else {"candidates": self.candidates}
        facts["warnings"] = list(map(str, self.warnings))
        findings = {
            "check": self.check,
            "notes": self.notes,
            "suspects": self.suspects,
            "importance": self.importance,
        }
        return facts | {"uncertainty": matrix, **findings, **tried}

    def save(self, path: files.Address) -> None:
        """Write the model file, whole or not at all.

        Parameters
        ----------
        path : str or os.PathLike
            A local path or a URL.

        Examples
        --------
        >>> sn.fit("stations.csv").save("saved.json")
        """
        files.refuse_overwrite(path, self.data.inputs)
        propagated = not self.model.exact and self.settings.get("likelihood") == "vecchia"
        stations = "stations" in self.data.origin.get("options", {})
        if (
            self.model.noise
            or self.model.calibration
            or self.dropped
            or stations
            or propagated
            or self.model.trend.tuning
        ):
            version = 4
        elif self.model.field.family.axis.name or self.data.secondary:
            version = 3
        else:
            version = 1 if model_file.fits_version_1(self.model) and self.data.fits_version_1 else 2
        head = {"format": model_file.FORMAT, "format_version": version, "written_by": VERSION}
        record = {
            name: value
            for name, value in asdict(self.data).items()
            if name not in ("secondary", "size") or value
        }
        content = head | self.to_dict() | {"data": record, "model": model_file.encode(self.model)}
        content |= model_file.encode_warnings(self.warnings)
        with files.atomic_write(path) as file:
            file.write(json.dumps(content, indent=1, allow_nan=False).encode() + b"\n")


def load(path: files.Address) -> FittedModel:
    content = model_file.read(path)
    try:
        spread = content["uncertainty"]
        kept = ("loglik", "n", "pairs", "converged", "estimated", "settings", "trend", "seconds")
        return FittedModel(
            model=model_file.decode(content["model"], content["params"], content["coefficients"]),
            data=DataRecord(
                **{
                    name: content["data"][name]
                    for name in DataRecord.__dataclass_fields__
                    if name in content["data"]
                }
            ),
            warnings=model_file.decode_warnings(content),
            uncertainty=spread
            and Uncertainty(spread["method"], tuple(spread["names"]), np.array(spread["matrix"], float)),
            **{key: content[key] for key in kept},
            **{key: content[key] for key in ("check", "candidates", "notes") if key in content},
            importance={
                name: check_number(name, each) for name, each in content.get("importance", {}).items()
            },
            suspects=[_suspect(each) for each in content.get("suspects", [])],
        )
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        cause = f"it lacks {error}." if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"The model file {files.public_address(path)} is damaged: {cause} Fit the model again."
        ) from None


def map_warnings_of(fit: FittedModel) -> list[str]:
    """The fit's warnings that bear on its predictions."""
    return [warning for warning in fit.warnings if not isinstance(warning, EstimateWarning)]


def _suspect(stored: dict[str, Any]) -> dict[str, Any]:
    numbers = {name: check_number(name, stored[name]) for name in ("x", "y", "value", "expected")}
    return stored | numbers | {"dropped": bool(stored["dropped"])}


def as_fit(model: "FittedModel | files.Address") -> FittedModel:
    return model if isinstance(model, FittedModel) else load(model)
