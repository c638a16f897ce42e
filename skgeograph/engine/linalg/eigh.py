"""The largest eigenpairs of a symmetric matrix that is in memory, by whatever its size favours."""

import numpy as np

from ...utils.parallel import interruptible, matmul, run_all, slices
from ...utils.typing import Array
from ._syevr import top_eigenpairs
from .lanczos import LEAST_STEPS, NULL_FACTOR, Eigenpairs, block_width, largest_eigenpairs

# With fewer rows than this for each wanted vector, LAPACK is faster than iterating.
ROWS_PER_VECTOR = 40
# OpenBLAS packs the operands of larger products than this, which triples the time of a thin one.
_STRIP_WORK = 10**6
_STRIPS_PER_TASK = 13
# From this size LAPACK may take a second.
_SLOW_ROWS = 1500
# With fewer rows than this for each wanted vector, finding all of them is faster.
_ROWS_PER_SUBSET_VECTOR = 5


def lapack_eigenpairs(matrix: Array, count: int) -> tuple[Array, Array]:
    """The `count` largest eigenvalues, descending, and their vectors, from the lower triangle."""
    n = len(matrix)
    if _ROWS_PER_SUBSET_VECTOR * count < n:
        values, vectors = interruptible(lambda: top_eigenpairs(matrix, count), slow=n >= _SLOW_ROWS)
        if len(values) == count:  # This driver can lose values of a tight cluster.
            return values[::-1], vectors[:, ::-1]
    values, vectors = interruptible(lambda: np.linalg.eigh(matrix), slow=n >= _SLOW_ROWS)
    return values[::-1][:count], vectors[:, ::-1][:, :count]


def all_eigenpairs(matrix: Array, count: int, noise: float) -> Eigenpairs:
    """The `count` largest eigenpairs by LAPACK, for a matrix too small or hard to iterate on."""
    values, vectors = lapack_eigenpairs(matrix, count)
    null = values <= NULL_FACTOR * noise
    errors = np.where(null, 0, noise / np.where(null, 1, values))
    # A true product keeps the digits of rows with tiny weights, which vectors * values would lose.
    return Eigenpairs(np.where(null, 0, values), vectors, matrix @ vectors, errors)


def matrix_eigenpairs(
    matrix: Array,
    count: int,
    tol: float,
    noise: float,
    n_threads: int,
    rng: np.random.Generator,
    *,
    spare: bool = True,
) -> Eigenpairs:
    """`count` eigenpairs within tol; rougher ones may follow, and with `spare` fill a block."""
    n, width = len(matrix), block_width(count)
    if n >= ROWS_PER_VECTOR * width:
        pairs = largest_eigenpairs(
            lambda V: thin_product(matrix, V, n_threads),
            rng.standard_normal((n, width)),
            count,
            tol=tol,
            noise=noise,
            n_threads=n_threads,
            most_steps=max(LEAST_STEPS, n // (4 * width)),
        )
        if pairs.settled:
            return pairs
    return all_eigenpairs(matrix, width if spare else count, noise)


def thin_product(matrix: Array, V: Array, n_threads: int) -> Array:
    """matrix @ V for few columns, in strips so small that BLAS reads the matrix without a copy."""
    (n, inner), width = matrix.shape, V.shape[1]
    strip = _STRIP_WORK // (inner * width) // 8 * 8
    if not strip or not matrix.flags.c_contiguous:
        return matmul(matrix, V, n_threads)
    V, result, whole = np.ascontiguousarray(V), np.empty((n, width)), n // strip * strip

    def multiply(rows: slice) -> None:
        np.matmul(
            matrix[rows].reshape(-1, strip, inner), V, out=result[rows].reshape(-1, strip, width)
        )

    run_all(multiply, slices(whole, _STRIPS_PER_TASK * strip), n_threads)
    result[whole:] = matrix[whole:] @ V
    return result
