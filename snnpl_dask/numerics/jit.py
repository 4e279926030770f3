"""The one way that kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba


def _compile(function: Callable[..., Any], **options: Any) -> Any:
    # Serial and without the GIL: Dask supplies the parallelism.
    options.update(nogil=True, error_model="numpy")
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder for the cache is writable
        return numba.njit(**options)(function)


def kernel(function: Callable[..., Any]) -> Any:
    return _compile(function)


def vector_kernel(function: Callable[..., Any]) -> Any:
    """A kernel whose sums may be reordered, so that they vectorise. NaN and infinity keep their meaning."""
    return _compile(function, fastmath={"reassoc", "contract"})


def bare_kernel(function: Callable[..., Any]) -> Any:
    """A kernel that allocates nothing, and so can skip the atomic counting of references to its arrays."""
    return _compile(function, _nrt=False)


def fused_kernel(function: Callable[..., Any]) -> Any:
    """A bare kernel that LLVM folds into its callers, where passing its many arrays would cost too much."""
    return _compile(function, _nrt=False, forceinline=True)


def inline(function: Callable[..., Any]) -> Any:
    """A helper of a few lines for the inner loop of other kernels."""
    return _compile(function, inline="always")
