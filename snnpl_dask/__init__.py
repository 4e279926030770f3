"""Spatial covariance models and kriging for millions to billions of observations, on Dask."""

from importlib import import_module
from typing import Any

from snnpl_dask.errors import InputError
from snnpl_dask.version import VERSION as __version__

# Imported on first use, so that `snnpl --help` does not wait for the numerical stack.
_HOMES = {
    "open": "analysis.reading",
    "from_arrays": "analysis.reading",
    "info": "analysis.reading",
    "ingest": "analysis.reading",
    "fit": "analysis.fitting",
    "load": "results.fit",
    "Fit": "results.fit",
    "predict": "analysis.predicting",
    "validate": "analysis.validating",
    "variogram": "analysis.variography",
    "simulate": "analysis.simulating",
}

__all__ = ["InputError", "__version__"]
__all__ += _HOMES


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
