"""Spatial covariance models and kriging for millions to billions of observations, on Dask."""

from importlib import import_module
from typing import Any

from snnpl_dask.version import VERSION as __version__

# Imported on first use, so that `snnpl --help` does not wait for the numerical stack.
# Editors and type checkers read __init__.pyi, which `make stub` writes from these.
_HOMES = {
    "api.reading": ["open", "from_arrays", "info", "ingest"],
    "api.fitting": ["fit", "load", "Fit"],
    "api.predicting": ["predict", "simulate"],
    "api.checking": ["validate", "variogram"],
    "api.mapping": ["map"],
    "api.regressor": ["KrigingRegressor"],
    "api.running": ["run"],
    "api.types": ["Info", "Ingested", "Mapped", "Predicted", "RunRecord", "Scores", "Simulated", "Validated"],
    "data.dataset": ["Data"],
    "results.variogram": ["Variogram"],
    "errors": ["InputError", "RunError"],
}

__all__ = ["__version__"]
__all__ += [name for names in _HOMES.values() for name in names]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
