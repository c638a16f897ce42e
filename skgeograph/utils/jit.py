"""The package's numba settings, in one place.

Compiled functions release the GIL and run on our own thread pool. ``parallel=True`` is
never used, because its runtimes can hang or abort after a fork or under concurrent fits.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any

import numba
import numba.extending

from .jit_cache import CACHE_FAILURES, DiskCache, keyed_by_sources

# Fusing a multiply with an add only removes a rounding.
_CONTRACT = {"contract"}
# Reordering lets sums vectorise. NaN and infinity keep their meaning.
_REASSOCIATE = {"contract", "reassoc", "nsz"}
# No loop is passed to another as a value, so none needs the C wrapper for that.
_COMMON: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_BARE: dict[str, Any] = {"_nrt": False, "no_rewrites": True}
_JIT_DISABLED = bool(getattr(numba.config, "DISABLE_JIT", False))
_NEEDS_JIT = (
    "This method of skgeograph runs only as compiled code, and NUMBA_DISABLE_JIT is set. "
    "Unset that environment variable."
)


def jit(function: Callable[..., Any]) -> Any:
    """Compile on first use, keeping the order of floating-point operations."""
    return _compile_lazily(function, _CONTRACT)


def jit_fast(function: Callable[..., Any]) -> Any:
    """Compile on first use, allowing sums to be reordered."""
    return _compile_lazily(function, _REASSOCIATE)


def jit_bare(function: Callable[..., Any]) -> Any:
    """Like `jit`, for a loop that neither creates nor returns an array.

    It counts no references to its arrays, and so compiles in about three quarters of the time.
    """
    return _compile_lazily(function, _CONTRACT, **_BARE)


def jit_inner(function: Callable[..., Any]) -> Any:
    """Like `jit_bare`, for a loop that only other compiled loops call. It is cached with them."""
    if _JIT_DISABLED:
        return function
    options: dict[str, Any] = {"no_cpython_wrapper": True, **_COMMON, **_BARE}
    return numba.njit(fastmath=_CONTRACT, **options)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Paste a small function into the compiled functions that call it."""
    return numba.njit(inline="always", error_model="numpy")(function)


def intrinsic(function: Callable[..., Any]) -> Any:
    """numba's `intrinsic`, which callers use without the typing context in its signature."""
    return numba.extending.intrinsic(function)


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile now, to a function that compiled loops can call by its address."""
    if _JIT_DISABLED:
        raise RuntimeError(_NEEDS_JIT)
    options: dict[str, Any] = {"error_model": "numpy", "fastmath": _CONTRACT}
    try:
        return numba.cfunc(signature, cache=True, **options)(keyed_by_sources(function))
    except CACHE_FAILURES:
        return numba.cfunc(signature, **options)(function)


def _compile_lazily(function: Callable[..., Any], fastmath: set[str], **options: Any) -> Any:
    if _JIT_DISABLED:
        return _interpreted(function)
    dispatcher: Any = numba.njit(fastmath=fastmath, **_COMMON, **options)(function)
    # numba has no public way to replace a function's cache. pyproject.toml bounds its version.
    dispatcher._cache = DiskCache(function)
    return dispatcher


def _interpreted(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run a loop in Python, and name the cause if it depends on intrinsics or on numba's types."""

    @wraps(function)
    def run(*args: Any, **kwargs: Any) -> Any:
        try:
            return function(*args, **kwargs)
        except (NotImplementedError, TypeError, IndexError, OverflowError) as error:
            raise RuntimeError(_NEEDS_JIT) from error

    return run
