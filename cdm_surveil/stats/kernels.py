"""Array types, and the decorator for the inner loops that NumPy cannot vectorise."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
_F = TypeVar("_F", bound=Callable[..., Any])

_STATS = Path(__file__).parent
# Sums may be reordered so that they vectorise; infinities and NaN keep their meaning. Threads may run kernels at once.
_OPTIONS = {"error_model": "numpy", "nogil": True, "fastmath": {"reassoc", "contract"}, "no_cfunc_wrapper": True}


@cache
def _source_digest() -> str:
    """A digest of all that a kernel can be compiled from: every module of `stats`, and any other that has a kernel."""
    digest = hashlib.sha256()
    for path in sorted(_STATS.parent.rglob("*.py")):
        source = path.read_bytes()
        if _STATS in path.parents or b"@kernel" in source or b"@lean_kernel" in source:
            digest.update(source)
    return digest.hexdigest()[:12]


@cache
def _remove_stale_code(folder: str) -> None:
    """Delete the machine code that other source left in a cache folder, as nothing else ever would."""
    for path in Path(folder).glob("*.nb[ic]"):
        if _source_digest() not in path.name:
            with suppress(OSError):
                path.unlink()


def _cached(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """The compiled function, kept on disk under the digest of all the kernels.

    A kernel's machine code holds that of the kernels it calls, but numba checks its own file alone for changes. So an
    upgrade could leave old code in use. numba names the cache's files after the function, so the digest goes there.
    """
    name = function.__qualname__
    function.__qualname__ = f"{name}_{_source_digest()}"
    try:
        compiled = numba.njit(cache=True, **options)(function)
    finally:
        function.__qualname__ = name
    compiled.__qualname__ = name
    _remove_stale_code(compiled.stats.cache_path)
    return compiled


def _compiled(function: _F, **extra: bool) -> _F:
    if numba.config.DISABLE_JIT:
        # Compiled arithmetic overflows and divides by zero without a warning.
        return np.errstate(all="ignore")(function)
    try:
        compiled = _cached(function, _OPTIONS | extra)
    except RuntimeError:
        # No cache folder is writable.
        compiled = numba.njit(**_OPTIONS, **extra)(function)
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
