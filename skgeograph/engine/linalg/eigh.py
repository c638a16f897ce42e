"""The largest eigenpairs of a symmetric matrix that is in memory, by whatever its size favours."""

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from ...utils.parallel import matmul, run_all, slices
from ...utils.typing import Array
from .lanczos import LEAST_STEPS, NULL_FACTOR, Eigenpairs, block_width, largest_eigenpairs

# With fewer rows than this for each wanted vector, LAPACK is faster than iterating.
ROWS_PER_VECTOR = 40
# Below this size a product is so cheap that single vectors beat blocks.
_ARPACK_ROWS = 700
_ARPACK_RESTARTS = 30
# OpenBLAS packs the operands of larger products than this, which triples the time of a thin one.
_STRIP_WORK = 10**6
_STRIPS_PER_TASK = 13


def all_eigenpairs(matrix: Array, count: int, noise: float) -> Eigenpairs:
    """The `count` largest eigenpairs by LAPACK, for a matrix too small or hard to iterate on."""
    n = len(matrix)
    values, vectors = scipy.linalg.eigh(
        matrix, subset_by_index=(max(0, n - count), n - 1), check_finite=False
    )
    if len(values) < min(n, count):  # The subset driver can lose values of a tight cluster.
        values, vectors = np.linalg.eigh(matrix)
    values, vectors = values[::-1][:count], vectors[:, ::-1][:, :count]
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
    """`count` eigenpairs within tol; with `spare`, rougher ones follow, to fill a block."""
    n, width = len(matrix), block_width(count)
    if not spare and ROWS_PER_VECTOR * count <= n < _ARPACK_ROWS:
        return _by_arpack(matrix, count, tol, noise, rng) or all_eigenpairs(matrix, count, noise)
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


def _by_arpack(
    matrix: Array, count: int, tol: float, noise: float, rng: np.random.Generator
) -> Eigenpairs | None:
    """None unless the values are provably the largest: one vector can miss a repeated value."""
    operator = LinearOperator(matrix.shape, matrix.dot, dtype=float)
    start = rng.standard_normal(len(matrix))
    try:
        values, vectors = eigsh(
            operator, count, which="LA", v0=start, tol=tol, maxiter=_ARPACK_RESTARTS
        )
    except ArpackError:
        return None
    values, vectors = values[::-1], vectors[:, ::-1]
    # This has a Cholesky factor only if no other eigenvalue exceeds the last.
    deflated = (vectors * values) @ vectors.T
    deflated -= matrix
    deflated.flat[:: len(matrix) + 1] += values[-1] * (1 + tol)
    if (
        values[-1] <= NULL_FACTOR * noise
        or scipy.linalg.lapack.dpotrf(deflated.T, clean=False, overwrite_a=True)[1]
    ):
        return None
    images = matrix @ vectors
    residuals = np.linalg.norm(images - vectors * values, axis=0)
    return Eigenpairs(values, vectors, images, (residuals + noise) / values)
