"""A factor F of low rank with ``F F' <= K``, by randomly pivoted Cholesky.

Each pivot is drawn in proportion to what the factor still misses of its diagonal entry, so remote
points get pivots and dense regions get no more than they need. Rank r costs n r (d + r).

References
----------
Y. Chen, E. N. Epperly, J. A. Tropp and R. J. Webber, "Randomly pivoted Cholesky: practical
approximation of a kernel matrix with few entry evaluations", 2022.
"""

from functools import partial

import numpy as np
from scipy.linalg import lapack

from ...kernels import Kernel
from ...utils import progress
from ...utils.pairwise import squared_norms
from ...utils.parallel import run_all, slices
from ...utils.typing import Array, Points
from .nystroem import draw_rows

# Pivots that are drawn together, so that the work is in matrix products.
_BLOCK_PIVOTS = 96
_TASK_ROWS = 1024
# What is missed of a diagonal entry is rounding below this fraction of it.
_ROUNDING = 1e-13
# A pivot is left for later if the others of its block explain all but this fraction of the most
# that one of them misses.
_LEAST_NOVELTY = 1e-2


def pivoted_cholesky(
    kernel: Kernel,
    X: Points,
    noise: Array,
    rank: int,
    enough: float,
    n_threads: int,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """F, with up to `rank` columns, the diagonal of ``K - F F'``, and the pivots.

    It stops early once what it misses, over the `noise` of each point, sums to less than `enough`
    for each column.
    """
    diagonal = kernel.diagonal(X)
    missed = diagonal.copy()
    factor = np.empty((len(noise), rank))
    taken = np.empty(rank, np.intp)
    size = 0
    while size < rank:
        importance = np.where(missed > _ROUNDING * diagonal, missed / noise, 0)
        if importance.sum() <= enough * size:
            break
        pivots = draw_rows(importance, min(_BLOCK_PIVOTS, rank - size), rng)[0][: rank - size]
        known = factor[pivots, :size]
        block = kernel.block(X[pivots], X[pivots]) - known @ known.T
        least = _LEAST_NOVELTY * missed[pivots].max()
        triangle, order, count, _ = lapack.dpstrf(block, tol=least, lower=True)
        if not count:
            break
        pivots = pivots[order[:count] - 1]
        inverse = lapack.dtrtri(np.tril(triangle[:count, :count]), lower=True)[0]
        extend = partial(_extend, kernel, X, X[pivots], factor[pivots, :size], inverse, factor)
        missed -= np.concatenate(run_all(extend, slices(len(noise), _TASK_ROWS), n_threads))
        taken[size : size + count] = pivots
        size += count
        progress.report(size / rank)
    return factor[:, :size], np.maximum(missed, 0), taken[:size]


def _extend(
    kernel: Kernel,
    X: Points,
    pivots: Points,
    known: Array,
    inverse: Array,
    factor: Array,
    rows: slice,
) -> Array:
    """Write the new columns of some rows, and return what they add to the diagonal."""
    size = known.shape[1]
    columns = (kernel.block(X[rows], pivots) - factor[rows, :size] @ known.T) @ inverse.T
    factor[rows, size : size + len(inverse)] = columns
    return squared_norms(columns)
