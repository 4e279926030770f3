"""trend.json: a fitted spline, kept so that a change to the covariance does not fit it again."""

import json
from dataclasses import replace

from snnpl_dask.data.dataset import Data
from snnpl_dask.io.storage import files
from snnpl_dask.model.family import Family
from snnpl_dask.model.field import Field
from snnpl_dask.model.spatial import Model
from snnpl_dask.modelling.problem_setup import Prepared, prepare
from snnpl_dask.results import model_file
from snnpl_dask.settings.fitting import FitOptions
from snnpl_dask.workflow.ledger import FORMAT_VERSION, write_json

# The model file's encoding is of a whole model, so the trend travels with a field that is never used.
_ANY_FIELD = Field(Family.named(), Family.named().completed({"scale": 1, "sill": 1, "smoothness": 1}))


def save(prepared: Prepared, address: str) -> None:
    content = {
        "format_version": FORMAT_VERSION,
        "transform": prepared.transform,
        "details": prepared.details,
        **model_file.encode_warnings(prepared.warnings),
        "coefficients": dict(prepared.trend.coefficients),
        "model": model_file.encode(Model(_ANY_FIELD, prepared.problem.metric, prepared.trend)),
    }
    write_json(address, content)


def load(address: str, data: Data, options: FitOptions) -> Prepared:
    content = json.loads(files.read_bytes(address))
    trend = model_file.decode(content["model"], dict(_ANY_FIELD.params), content["coefficients"]).trend
    transform = content.get("transform", {})
    plain = prepare(data, replace(options, trend="none"), transform)
    residuals = plain.problem.data.then(trend.remove, covariate_names=())
    problem = replace(plain.problem, data=residuals, coefficients=())
    return Prepared(problem, trend, content["details"], model_file.decode_warnings(content), transform)
