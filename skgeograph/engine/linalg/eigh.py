"""The largest eigenpairs of a symmetric matrix that is in memory, by whatever its size favours."""

from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

from ...utils.parallel import interruptible, matmul, run_all, slices
from ...utils.typing import Array
from ._syevr import top_eigenpairs
from .lanczos import LEAST_STEPS, NULL_FACTOR, Eigenpairs, block_width, largest_eigenpairs

# With fewer rows than this for each wanted vector, LAPACK is faster than iterating.
ROWS_PER_VECTOR = 40
# Below this size a product is so cheap that single vectors beat blocks.
_ARPACK_ROWS = 700
_ARPACK_RESTARTS = 30
# The error of a Cholesky factor in float32, relative to the Frobenius norm, with room to spare.
_FLOAT32_MARGIN = 1e-4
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
    by_columns = np.asfortranarray(matrix.T)
    operator = LinearOperator(matrix.shape, partial(blas.dsymv, 1.0, by_columns), dtype=float)
    start = rng.standard_normal(len(matrix))
    try:
        values, vectors = eigsh(
            operator, count, which="LA", v0=start, tol=tol, maxiter=_ARPACK_RESTARTS
        )
    except ArpackError:
        return None
    values, vectors = values[::-1], vectors[:, ::-1]
    if values[-1] <= NULL_FACTOR * noise:
        return None
    # A clear gap can be shown in float32, at half the cost.
    clearly_below = values[-1] - _FLOAT32_MARGIN * np.linalg.norm(matrix)
    if not (
        _rest_is_below(clearly_below, by_columns, values, vectors, np.float32)
        or _rest_is_below(values[-1] * (1 + tol), by_columns, values, vectors, np.float64)
    ):
        return None
    images = thin_product(matrix, vectors, 1)
    residuals = np.linalg.norm(images - vectors * values, axis=0)
    return Eigenpairs(values, vectors, images, (residuals + noise) / values)


def _rest_is_below(level: float, matrix: Array, values: Array, vectors: Array, dtype: Any) -> bool:
    """Whether all other eigenvalues are below `level`: only then has this a Cholesky factor."""
    if level <= 0:
        return False
    deflated = np.empty(matrix.shape, dtype, "F")
    np.multiply(matrix, -1 / level, out=deflated, casting="same_kind")
    deflated[np.diag_indices(len(matrix))] += 1
    found = (vectors * np.sqrt(values / level)).astype(dtype)
    syrk = blas.get_blas_funcs("syrk", dtype=dtype)
    potrf = lapack.get_lapack_funcs("potrf", dtype=dtype)
    deflated = syrk(1.0, found, 1.0, deflated, lower=True, overwrite_c=True)
    return not potrf(deflated, lower=True, clean=False, overwrite_a=True)[1]
