"""The values that a model's parameters take at each place."""

import numpy as np

from snnpl_dask.data.points import Points
from snnpl_dask.kriging.predictor import Predictor
from snnpl_dask.numerics.arrays import Floats


def local_parameters(predictor: Predictor, targets: Points) -> dict[str, Floats]:
    """The local value of each parameter at the targets, by name.

    `sd` is that of the field with its nugget. Then come the variances and, with windows, the other parameters.
    """
    model = predictor.model
    field, windows = model.field, model.windows
    factor = predictor.local_sd(targets) ** 2
    maps = {name: np.full(len(targets), field.params[name]) for name in field.family.variances}
    if windows is not None:
        near, weights = windows.weights(model.plain_metric, targets.coords)
        maps = {
            name: (values[near] * weights).sum(axis=1)
            for name, values in windows.params.items()
            if name != "mean"
        }
        maps |= {name: maps[name] * field.variance for name in field.family.variances}
        if "ratio" in maps:  # directions are averaged as vectors, at twice their angle
            axes = -np.log(windows.params["ratio"]) * np.exp(2j * np.radians(windows.params["azimuth"]))
            mean = (axes[near] * weights).sum(axis=1)
            maps |= {"azimuth": np.degrees(np.angle(mean)) / 2 % 180, "ratio": np.exp(-np.abs(mean))}
    maps |= {name: maps[name] * factor for name in field.family.variances}
    return {"sd": np.sqrt(sum(maps[name] for name in field.family.variances)), **maps}
