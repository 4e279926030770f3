"""The units, names and provenance that results carry."""

import json
from collections.abc import Mapping, Sequence

from snnpl_dask.data.dataset import Data
from snnpl_dask.io.output.labels import Labels
from snnpl_dask.results import summary
from snnpl_dask.results.fitted_model import FittedModel


def labels_for(fit: FittedModel | None, data: Data | None, names: Sequence[str], dtype: str) -> Labels:
    """The labels of each named result.

    Results are in the data's unit, except for `variance` and the probabilities `exceed_V`.
    """
    if fit is None:
        return Labels(dtype, {name: {} for name in names})
    source = data and data.source
    unit = getattr(source, "value_unit", None) or fit.data.value_unit
    subject = getattr(source, "long_name", None) or fit.data.name
    family = fit.model.field.family
    model = {
        "covariance": family.covariance.name,
        "marginal": family.marginal.name,
        "params": fit.params,
        "coefficients": fit.coefficients,
        "distance_unit": fit.distance_unit,
        "n": fit.n,
    }
    tags = {
        "snnpl_variable": fit.data.name,
        "snnpl_method": summary.title(fit),
        "snnpl_model": json.dumps(model),
    }
    variables = {name: _described(name, subject, unit, getattr(source, "meaning", {})) for name in names}
    return Labels(dtype, variables, getattr(source, "scalars", {}), tags)


def _described(name: str, subject: str, unit: str | None, meaning: Mapping[str, str]) -> dict[str, str]:
    """The attributes of one result: its long name and its unit.

    Only a prediction or a realisation is the data's own quantity, and so has its `meaning`.
    """
    kind, _, number = name.partition("_")
    if kind == "variance":
        subject, unit = (
            f"variance of {subject}",
            unit and (f"{unit}^2" if unit.isidentifier() else f"({unit})^2"),
        )
    elif kind == "quantile":
        subject = f"{number} quantile of {subject}"
    elif kind == "exceed":
        subject, unit = f"probability that {subject} exceeds {number}", "1"
    own = {} if kind in ("variance", "quantile", "exceed") else meaning
    return {"long_name": subject, **own} | ({"units": unit} if unit else {})
