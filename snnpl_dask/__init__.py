"""Spatial covariance models and kriging for millions to billions of observations, on Dask."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

from snnpl_dask.errors import InputError
from snnpl_dask.version import VERSION as __version__

# Imported on first use, so that `snnpl --help` does not wait for the numerical stack.
_HOMES = {
    "open": "api.reading",
    "from_arrays": "api.reading",
    "info": "api.reading",
    "ingest": "api.reading",
    "fit": "api.fitting",
    "load": "api.result",
    "Fit": "api.result",
    "predict": "api.predicting",
    "validate": "api.validating",
    "variogram": "api.variography",
    "simulate": "api.simulating",
}

__all__ = ["InputError", "__version__"]
__all__ += _HOMES


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)


class _Package(ModuleType):
    def __setattr__(self, name: str, value: Any) -> None:
        # Importing the subpackage `simulate` or `predict` would otherwise hide the function of that name.
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
