"""Array types, and the decorator for the inner loops that NumPy cannot vectorise."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
_F = TypeVar("_F", bound=Callable[..., Any])


def _compiled(function: _F, **extra: bool) -> _F:
    # Sums may be reordered so that they vectorise; infinities and NaN keep their meaning.
    # Threads may run kernels at once.
    options = {"error_model": "numpy", "nogil": True, "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}
    try:
        compiled = numba.njit(cache=True, **options, **extra)(function)
    except RuntimeError:
        compiled = numba.njit(**options, **extra)(function)
    # Left alone, numba compiles a kernel again for each constant, such as 0, with which another one calls it.
    template = compiled.get_call_template
    compiled.get_call_template = lambda types, named: template(tuple(map(numba.types.unliteral, types)), named)
    return cast(_F, compiled)


def kernel(function: _F) -> _F:
    """Compile on first use, and keep the machine code on disk wherever a cache folder is writable."""
    return _compiled(function)


def lean_kernel(function: _F) -> _F:
    """A kernel that makes no array. It need not count references, so it is quicker both to compile and to call."""
    return _compiled(function, _nrt=False)


def floats(values: ArrayLike) -> Floats:
    """A writable, contiguous, one-dimensional copy: the one array type that kernels are compiled for."""
    return np.array(values, dtype=np.float64, order="C").reshape(-1)


def require(condition: bool | np.bool_, message: str) -> None:
    if not condition:
        raise ValueError(message)
