"""LAPACK's solver for part of a symmetric spectrum, called without the GIL.

``scipy.linalg.eigh`` holds the GIL throughout, so no thread could answer an interrupt. This calls
the same routine through the address that ``scipy.linalg.cython_lapack`` publishes.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address
from scipy.linalg.lapack import dsyevr_lwork

from ...utils.typing import Array

_N_ARGUMENTS = 21


@cache
def _dsyevr() -> Any:
    address = get_cython_function_address("scipy.linalg.cython_lapack", "dsyevr")
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * _N_ARGUMENTS)(address)


def top_eigenpairs(matrix: Array, count: int) -> tuple[Array, Array]:
    """The `count` largest eigenpairs, ascending, from the lower triangle; fewer if LAPACK fails."""
    n = len(matrix)
    n_reals, n_integers, _ = dsyevr_lwork(n)
    # LAPACK reads by columns, so to it this copy's lower triangle is the upper one.
    overwritten = np.array(matrix, np.float64, order="C")
    values = np.empty(n)
    vectors = np.empty((n, count), order="F")
    size, n_found, info, unused = _integer(n), _integer(0), _integer(0), np.zeros(1)
    arguments = [
        *(np.array(letter) for letter in (b"V", b"I", b"U")),  # Vectors, by index, upper.
        *(size, overwritten, size),
        *(unused, unused, _integer(n - count + 1), _integer(n), np.zeros(1)),  # Range, tolerance.
        *(n_found, values, vectors, size, np.empty(2 * n, np.intc)),
        *(np.empty(int(n_reals)), _integer(n_reals)),
        *(np.empty(n_integers, np.intc), _integer(n_integers), info),
    ]
    _dsyevr()(*(argument.ctypes.data for argument in arguments))
    found = slice(0 if info[0] else n_found[0])
    return values[found], vectors[:, found]


def _integer(value: float) -> Array:
    return np.array([value], np.intc)
