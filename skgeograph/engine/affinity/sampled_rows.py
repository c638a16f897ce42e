"""Sparse rows of a kernel matrix for later points, in time n for each and linear memory."""

import numpy as np
import scipy.sparse as sp

from ...kernels import Kernel
from ...utils.limits import announce
from ...utils.parallel import run_all, slices
from ...utils.typing import Array, Points, Sparse
from ..multiply.adjacency import not_finite
from ..multiply.base import Problem
from .complete import require_nonnegative

# Entries of the matrix in one task.
_ENTRIES = 1 << 20
_SECONDS_PER_ENTRY = 1.5e-8


def sampled_rows(
    kernel: Kernel, points: Points, nodes: Points, masses: Array, size: int, n_threads: int
) -> Sparse:
    """About `size` entries of each row, with the row's exact total.

    An entry of at least 1 / size of the total is kept as it is. The others are sampled
    systematically: one each time that their running sum passes a multiple of that share.
    """
    points, nodes = (X.astype(np.float64, copy=False) for X in (points, nodes))
    problem = Problem(kernel, points, nodes, 1e-6, n_threads)

    seconds = _SECONDS_PER_ENTRY * points.shape[0] * len(masses)
    announce(
        seconds, f"Sampling the edges of {points.shape[0]:,} new rows", "kernel='auto' is fast."
    )

    def sample(rows: slice) -> Sparse:
        weights = kernel.block(points[rows], nodes) * masses
        if not np.isfinite(weights).all():
            raise not_finite(problem)
        require_nonnegative(problem, weights)
        heavy = weights * size >= weights.sum(axis=1, keepdims=True)
        if size >= len(masses):
            heavy[:] = True
        running = np.cumsum(np.where(heavy, 0, weights), axis=1)
        rest = running[:, -1:].copy()
        draws = np.maximum(size - heavy.sum(axis=1, keepdims=True), 1)
        passed = np.floor(running / np.where(rest > 0, rest, 1) * draws + 0.5)
        return sp.csr_array(np.where(heavy, weights, np.diff(passed, prepend=0) * rest / draws))

    parts = slices(points.shape[0], max(1, _ENTRIES // len(masses)))
    return sp.vstack(run_all(sample, parts, n_threads), "csr")
