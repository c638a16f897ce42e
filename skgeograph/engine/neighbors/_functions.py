"""The user's own function of two rows as a distance."""

import inspect
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

from ...utils.typing import Array
from ._distances import Distances

# From this many rows, compiling a plain function costs less than calling it for every pair.
COMPILED_ROWS = 1000
# Seconds for a call from Python, and for a compiled call and each of its columns.
_PYTHON_SECONDS = 4e-6
_CALL_SECONDS = 1.5e-8
_COLUMN_SECONDS = 1e-9
# A compiled copy must agree with the plain function on all pairs of this many rows.
_CHECKED_ROWS = 12


class FunctionDistances(Distances):
    """``function(x, y, **params)`` of two dense float64 rows, which the function cannot change.

    A function that numba has compiled runs in a compiled loop, on all threads. On many rows, a
    plain one does too if numba can compile it. Nothing is assumed about the function, so there is
    no proxy: one that holds for most rows would still miss where, say, an angle wraps around.
    """

    def __init__(self, X: Array, function: Callable[..., Any], params: dict[str, Any]) -> None:
        self.X = _read_only(X)
        self.name = getattr(function, "__name__", type(function).__name__)
        self._function = function
        self._plain = for_read_only_rows(function, params, X[0])
        self._params = params
        self._compiled = None
        if len(X) >= COMPILED_ROWS:
            self._compiled = self._checked_compilation()
        compiled_seconds = _CALL_SECONDS + _COLUMN_SECONDS * X.shape[1]
        self.listed_seconds = _PYTHON_SECONDS if self._compiled is None else compiled_seconds
        self.block_seconds = self.listed_seconds

    def to_listed(self, queries: Array, listed: Array) -> Array:
        queries = _read_only(queries)
        if self._compiled is not None:
            return _run_compiled(self._compiled, queries, self.X, listed)
        out = np.empty(listed.shape)
        function, X = self._plain, self.X
        for i, query in enumerate(queries):
            values = [function(query, X[j]) for j in listed[i].tolist()]
            try:
                out[i] = np.array(values, np.float64).reshape(len(values))
            except (TypeError, ValueError):
                raise ValueError(
                    f"metric={self.name} must return one number for two rows, but it returned "
                    f"{values[0]!r}."
                ) from None
        return out

    def for_pynndescent(self) -> tuple[Any, dict[str, Any]] | None:
        return None if self._compiled is None else (self._compiled, {})

    def _checked_compilation(self) -> Any:
        """The function as compiled code of two rows, or None if that fails or changes a value."""
        rows = np.linspace(0, len(self.X) - 1, _CHECKED_ROWS).astype(np.intp)
        queries, listed = _read_only(self.X[rows]), np.tile(rows, (len(rows), 1))
        expected = self.to_listed(queries, listed)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", numba.NumbaWarning)
                compiled = _compile(self._function, self._params)
                found = _run_compiled(compiled, queries, self.X, listed)
        except Exception:  # numba refuses what it cannot compile with errors of many types.
            return None
        return compiled if np.allclose(found, expected, rtol=1e-9, atol=0) else None


def for_read_only_rows(
    function: Callable[..., Any], params: dict[str, Any], row: Array
) -> Callable[[Array, Array], Any]:
    """The function with its parameters fixed, for read-only float64 rows such as this one.

    One that was compiled for a signature, by numba or Cython, may insist on writable rows, or on
    float32. It gets copies.
    """
    bound = partial(function, **params) if params else function

    def on_copies(dtype: type) -> Callable[[Array, Array], Any]:
        return lambda x, y: bound(x.astype(dtype), y.astype(dtype))

    row = _read_only(row)
    for form in (bound, on_copies(np.float64), on_copies(np.float32)):
        with suppress(TypeError, ValueError):
            form(row, row)
            return form
    return bound  # It fails for another reason, which the search will show.


def _compile(function: Any, params: dict[str, Any]) -> Any:
    """A compiled function of two rows, with the values of its further parameters fixed."""
    compiled = function if is_jitted(function) else numba.njit(function)
    if compiled.signatures:  # They may be the only ones that it accepts.
        compiled = _recompiled(compiled)
    if not params:
        return compiled
    bound = inspect.signature(compiled.py_func).bind(None, None, **params)
    bound.apply_defaults()
    further = bound.args[2:]
    if bound.kwargs:
        raise TypeError("numba takes no keyword-only parameters.")
    return numba.njit(lambda x, y: compiled(x, y, *further))


@lru_cache(maxsize=8)
def _recompiled(function: Any) -> Any:
    """A copy of a compiled function that takes any type of row."""
    return numba.jit(**function.targetoptions)(function.py_func)


@lru_cache(maxsize=8)
def _loop_for(function: Any) -> Any:
    """The loop over pairs for one compiled function, which numba cannot cache on disk."""

    def loop(queries: Array, X: Array, listed: Array, out: Array) -> None:
        for i in range(len(queries)):
            for j in range(listed.shape[1]):
                out[i, j] = function(queries[i], X[listed[i, j]])

    return numba.njit(nogil=True)(loop)


def _run_compiled(function: Any, queries: Array, X: Array, listed: Array) -> Array:
    out = np.empty(listed.shape)
    _loop_for(function)(queries, X, np.ascontiguousarray(listed, dtype=np.intp), out)
    return out


def _read_only(rows: Array) -> Array:
    view = np.ascontiguousarray(rows, dtype=np.float64).view()
    view.flags.writeable = False
    return view
