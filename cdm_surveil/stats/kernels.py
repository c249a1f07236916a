"""Array types, and the decorator for the inner loops that NumPy cannot vectorise."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
_F = TypeVar("_F", bound=Callable[..., Any])


def kernel(function: _F) -> _F:
    """Compile on first use, and keep the machine code on disk wherever a cache folder is writable."""
    # Sums may be reordered so that they vectorise; infinities and NaN keep their meaning.
    # Threads may run kernels at once.
    options = {"error_model": "numpy", "nogil": True, "fastmath": {"reassoc", "contract"}}
    try:
        return cast(_F, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(_F, numba.njit(**options)(function))


def floats(values: ArrayLike) -> Floats:
    """A writable, contiguous, one-dimensional copy: the one array type that kernels are compiled for."""
    return np.array(values, dtype=np.float64, order="C").reshape(-1)


def require(condition: bool | np.bool_, message: str) -> None:
    if not condition:
        raise ValueError(message)
