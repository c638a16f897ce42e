"""The package's numba settings, in one place.

Compiled functions release the GIL and run on our own thread pool. ``parallel=True`` is
never used, because its runtimes can hang or abort after a fork or under concurrent fits.
"""

from collections.abc import Callable
from typing import Any

import numba
import numba.extending

# Fusing a multiply with an add only removes a rounding.
_CONTRACT = {"contract"}
# Reordering lets sums vectorise. NaN and infinity keep their meaning.
_REASSOCIATE = {"contract", "reassoc", "nsz"}


def _cached(decorator: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    try:
        return decorator(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:  # Neither the install folder nor the user's cache is writable.
        return decorator(error_model="numpy", **options)(function)


def jit(function: Callable[..., Any]) -> Any:
    """Compile on first use, keeping the order of floating-point operations."""
    return _cached(numba.njit, function, nogil=True, fastmath=_CONTRACT)


def jit_fast(function: Callable[..., Any]) -> Any:
    """Compile on first use, allowing sums to be reordered."""
    return _cached(numba.njit, function, nogil=True, fastmath=_REASSOCIATE)


def inline(function: Callable[..., Any]) -> Any:
    """Paste a small function into the compiled functions that call it."""
    return numba.njit(inline="always", error_model="numpy")(function)


def intrinsic(function: Callable[..., Any]) -> Any:
    """numba's `intrinsic`, which callers use without the typing context in its signature."""
    return numba.extending.intrinsic(function)


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile now, to a function that compiled loops can call by its address."""
    return _cached(
        lambda **options: numba.cfunc(signature, **options), function, fastmath=_CONTRACT
    )
