"""Readers that are installed on request."""

from importlib import import_module
from typing import Any

from snnpl_dask.errors import InputError


def require(module: str, extra: str, purpose: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module}, which is not installed: pip install 'snnpl-dask[{extra}]'"
        ) from None
