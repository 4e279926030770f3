"""Each model on a million simulated observations: what it recovers, and its time against the Matérn's.

python -m pipelines.benchmarks.models [cells] [points]
"""

import sys

import numpy as np

import snnpl_dask as sn
from pipelines.benchmarks import fields
from pipelines.benchmarks.measure import best_seconds, report_cost

MATERN = fields.TRUTH
# The options of the model, its true parameters, and the cost allowed as a multiple of the Matérn fit.
MODELS = {
    "matern": ({}, MATERN, 1),
    "conditional": ({}, MATERN, 2),
    "wendland": ({"covariance": "wendland"}, MATERN | {"scale": 40.0}, 2),
    "nested": (
        {"covariance": "nested"},
        MATERN | {"scale": 2.0, "sill": 1.0, "long_scale": 25.0, "long_sill": 2.0},
        2,
    ),
    "anisotropic": ({"anisotropic": True}, MATERN | {"azimuth": 60.0, "ratio": 0.4}, 20),
    "sinh-arcsinh": ({"marginal": "sinh-arcsinh"}, MATERN | {"skew": 0.5, "tail": 0.8}, 20),
    "tukey-h": ({"marginal": "tukey-h"}, MATERN | {"tail": 0.15}, 20),
}


def simulated(layout, model, truth):
    """A function that opens the field, so that reading is timed too."""
    if layout == "cells":
        image = fields.raster(1000, fix=truth, **model)
        return lambda: sn.open(image)
    # A million cells at random from a finer exact field, in random order.
    finer = {name: 2 * value if name.endswith("scale") else value for name, value in truth.items()}
    image = fields.raster(2000, fix=finer, **model).values
    rows, columns = np.divmod(np.random.default_rng(0).choice(image.size, 1_000_000, replace=False), 2000)
    coords, values = np.column_stack([columns, -rows]) / 2, image[rows, columns]
    return lambda: sn.from_arrays(coords, values)


def main(layout):
    for name, (model, truth, allowed) in MODELS.items():
        read = simulated(layout, model, truth)
        options = model | ({"likelihood": name} if name == "conditional" else {})
        fit = sn.fit(read(), **options)
        seconds = best_seconds(lambda read=read, options=options: sn.fit(read(), **options), 2, warm_up=False)
        if name == "matern":
            baseline = seconds
        report_cost(f"{name} on {layout}, {fit.settings['evaluation']}", seconds, baseline, allowed)
        print("  " + ", ".join(f"{key} {fit.params[key]:.3g} ({value:g})" for key, value in truth.items()))


if __name__ == "__main__":
    for chosen in sys.argv[1:] or ["cells", "points"]:
        main(chosen)
