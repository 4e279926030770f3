"""The stored form of a model. Every version that was ever released must keep opening."""

import json
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from snnpl_dask.data.layout import EARTH_RADIUS_KM
from snnpl_dask.data.metric import DISTANCES, Metric
from snnpl_dask.data.slices import Clock
from snnpl_dask.errors import EstimateWarning, InputError, check_choice, check_number
from snnpl_dask.io.storage import files
from snnpl_dask.model.axes import TIME
from snnpl_dask.model.calibration import Calibration
from snnpl_dask.model.family import Family
from snnpl_dask.model.field import Field
from snnpl_dask.model.local import Local
from snnpl_dask.model.smooth import Smooth
from snnpl_dask.model.spatial import Model
from snnpl_dask.model.spline import Basis, Spline
from snnpl_dask.model.trend import PLANE_NAMES, Plane, Trend

FORMAT = "snnpl-model"
VERSION = 4  # the newest. A model is written as the oldest version that can hold it.

_VERSION_1_NAMES = {"matern", "wendland", "nested", "gaussian", "sinh-arcsinh", "tukey-h"}
_LARGEST = 64 * 2**20  # bytes; a spline of 5,000 knots takes under 1 MiB


def read(path: files.Address) -> dict[str, Any]:
    name = files.public_address(path)
    try:
        content = json.loads(files.read_bytes(path, count=_LARGEST))
    except InputError:
        raise
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(
            f"{name} is not a model file, or is truncated. Write one with: snnpl fit INPUT -o MODEL.json"
        )
    if content.get("format_version") not in range(1, VERSION + 1):
        raise InputError(
            f"{name} has format version {content.get('format_version')}, and this release reads up to {VERSION}. "
            "It is from a newer release: upgrade snnpl-dask."
        )
    return content


def encode_warnings(warnings: list[str]) -> dict[str, Any]:
    """The warnings as text, and the positions of those that concern only the estimates."""
    positions = [at for at, warning in enumerate(warnings) if isinstance(warning, EstimateWarning)]
    return {"warnings": list(map(str, warnings)), "estimate_warnings": positions}


def decode_warnings(content: dict[str, Any]) -> list[str]:
    """Read what `encode_warnings` wrote. In a file that lists no positions, any warning may bear on a map."""
    positions = content.get("estimate_warnings", ())
    return [EstimateWarning(text) if at in positions else text for at, text in enumerate(content["warnings"])]


def fits_version_1(model: Model) -> bool:
    """Whether the model fits format version 1: the first release would predict correctly from it."""
    family, radius = model.field.family, model.plain_metric.radius
    plain = (model.local, model.kriging, model.inflation, radius) == (None, "simple", 1, EARTH_RADIUS_KM)
    return plain and {family.covariance.name, family.marginal.name} <= _VERSION_1_NAMES


def encode(model: Model) -> dict[str, Any]:
    family, metric, trend = model.field.family, model.plain_metric, model.trend
    spline = trend.spline and {
        "knots": trend.spline.basis.knots.tolist(),
        "unit": trend.spline.basis.unit,
        "spacing": list(trend.spline.basis.spacing),
        "weights": trend.spline.weights.tolist(),
    }
    sliced: dict[str, Any] = {}
    if family.structure.name:
        sliced = {
            "joint": family.structure.name,
            "clock": model.clock and asdict(model.clock),
            "secondary_transformed": model.secondary_transformed,
        }
    return {
        "covariance": family.covariance.name,
        "marginal": family.marginal.name,
        "anisotropic": family.anisotropic,
        "distance": {
            "name": metric.name,
            "unit": metric.unit,
            "centre": list(metric.centre),
            "radius": metric.radius,
        },
        "covariates": list(trend.covariates),
        "columns": list(trend.coefficients),
        "plane": trend.plane and {"middle": trend.plane.middle, "period": trend.plane.period},
        "spline": spline,
        "local": model.local and model.local.encode(),
        "kriging": model.kriging,
        "inflation": model.inflation,
        **sliced,
        **_encode_effects(trend),
        **({"noise": model.noise} if model.noise else {}),
        **({} if model.calibration is None else {"calibration": model.calibration.encode()}),
    }


def _encode_effects(trend: Trend) -> dict[str, Any]:
    if trend.limits is None:
        return {}
    smooth = trend.smooth and trend.smooth.encode()
    return {"effects": {"limits": trend.limits.tolist(), "tuning": list(trend.tuning), "smooth": smooth}}


def _with_effects(trend: Trend, stored: dict[str, Any], metric: Metric) -> Trend:
    count = len(trend.covariates)
    return replace(
        trend,
        limits=np.array(stored["limits"], float).reshape(2, count),
        smooth=stored["smooth"] and Smooth.decode(stored["smooth"], metric, count),
        tuning=tuple(map(float, stored["tuning"])),
    )


def decode(stored: dict[str, Any], params: dict[str, Any], coefficients: dict[str, Any]) -> Model:
    family = Family.named(
        stored["covariance"], stored["marginal"], stored["anisotropic"], stored.get("joint")
    )
    distance, plane, spline = stored["distance"], stored["plane"], stored["spline"]
    check_choice("distance", distance["name"], DISTANCES)
    x, y = map(float, distance["centre"])
    metric = Metric(
        distance["name"], distance["unit"], (x, y), radius=float(distance.get("radius", EARTH_RADIUS_KM))
    )
    if spline is not None:
        knots, (width, height) = (
            np.array(spline["knots"], float).reshape(-1, 2),
            map(float, spline["spacing"]),
        )
        weights = np.array(spline["weights"], float).reshape(len(knots) + 4)
        spline = Spline(Basis(metric, knots, float(spline["unit"]), (width, height)), weights)
    slopes = {name: check_number(name, coefficients[name]) for name in stored["columns"]}
    if len(slopes) != len(stored["covariates"]) + (len(PLANE_NAMES) if plane else 0):
        raise ValueError("its coefficients do not match its covariates.")
    trend = Trend(
        tuple(stored["covariates"]),
        plane and Plane(float(plane["middle"]), float(plane["period"])),
        spline,
        slopes,
    )
    trend = _with_effects(trend, stored["effects"], metric) if "effects" in stored else trend
    field = Field(family, family.completed({name: params[name] for name in family.parameters}))
    local, kriging = stored.get("local"), stored.get("kriging", "simple")
    check_choice("kriging", kriging, ("simple", "ordinary", "universal"))
    inflation = check_number("inflation", stored.get("inflation", 1.0))
    family.structure.check(field.params, metric.flat)
    clock, transformed = (
        Clock(**stored["clock"]) if family.axis == TIME else None,
        bool(stored.get("secondary_transformed")),
    )
    calibration = Calibration.decode(stored["calibration"]) if "calibration" in stored else None
    if (noise := check_number("noise", stored.get("noise", 0.0))) < 0:
        raise ValueError("its noise is negative.")
    local = local and Local.decode(local)
    return Model(field, metric, trend, local, kriging, inflation, clock, transformed, noise, calibration)
