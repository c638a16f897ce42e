"""A kernel's profile as a function pointer that compiled loops can call.

The engine's loops fill a small buffer with arguments, call the profile on it in place, and use
the values. So each loop is compiled once for all kernels, and each kernel once for all loops.
A kernel without a compiled formula is reached through a callback to its NumPy profile.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types

from ..utils.jit import c_function, intrinsic
from ..utils.typing import Array
from ._base import Kernel

_LOOP: Any = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_ssize_t, ctypes.c_void_p)


@cache
def compile_formula(loop: Callable[..., None], dtype: np.dtype[Any]) -> Any:
    """The compiled ``loop(t, count, params)`` for buffers of `dtype`."""
    pointer = types.CPointer(numba.from_dtype(dtype))
    return c_function(loop, types.void(pointer, types.intp, pointer))


class Profile:
    """`address` and `params` for `apply_profile`. Keep this object alive while they are in use.

    A NumPy profile that raises fills the buffer with NaN, which the caller's check for finite
    results finds; `raise_failure` then gives the cause.
    """

    def __init__(self, kernel: Kernel, dtype: Any = np.float64) -> None:
        dtype, formula = np.dtype(dtype), kernel._formula()
        self._failures: list[BaseException] = []
        if formula is None:
            self._function = _callback(kernel, dtype, self._failures)
            self.address = ctypes.cast(self._function, ctypes.c_void_p).value
            self.params = np.zeros(1, dtype)
        else:
            self._function = compile_formula(formula[0], dtype)
            self.address = self._function.address
            self.params = np.array([*formula[1], 0], dtype)

    def __call__(self, t: Array) -> Array:
        """f at each entry of t, exactly as compiled loops get it."""
        return self.overwrite(np.array(t, self.params.dtype, order="C"))

    def overwrite(self, values: Array) -> Array:
        """Replace each entry of a contiguous array of the profile's own dtype by f of it."""
        _LOOP(self.address)(values.ctypes.data, values.size, self.params.ctypes.data)
        self.raise_failure()
        return values

    def raise_failure(self) -> None:
        """Raise what the NumPy profile raised inside a compiled loop, if anything."""
        if self._failures:
            failure = self._failures[0]
            self._failures.clear()
            raise failure


def _callback(kernel: Kernel, dtype: np.dtype[Any], failures: list[BaseException]) -> Any:
    scalar = np.ctypeslib.as_ctypes_type(dtype)

    def loop(address: int, count: int, params: int) -> None:
        t = np.frombuffer((scalar * count).from_address(address), dtype)
        try:
            t[:] = np.nan if failures else kernel._values(t)
        except BaseException as failure:  # Nothing may propagate through compiled code.
            failures.append(failure)
            t[:] = np.nan

    return _LOOP(loop)


@intrinsic
def apply_profile(typing_context: Any, address: Any, params: Any, buffer: Any, count: Any) -> Any:
    """In compiled code: replace the first `count` entries of a contiguous `buffer` by f."""
    if params.dtype != buffer.dtype or buffer.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        t = context.make_array(buffer)(context, builder, arguments[2]).data
        p = context.make_array(params)(context, builder, arguments[1]).data
        kind = ir.FunctionType(ir.VoidType(), [t.type, arguments[3].type, p.type])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [t, arguments[3], p])
        return context.get_dummy_value()

    return types.void(types.intp, params, buffer, types.intp), generate
