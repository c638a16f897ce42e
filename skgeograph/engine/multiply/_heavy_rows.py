"""Exact rows and columns for the few points whose diagonal entry dwarfs the rest of their row.

A fast method leaves the diagonal out by subtracting it. For a kernel that grows with the norms,
that cancels every digit in the row of a point that is far longer than the others.
"""

import numpy as np

from ...utils.pairwise import squared_norms
from ...utils.parallel import matmul
from ...utils.typing import Array
from .base import Problem

# Among more long points than this, each has another of its own size in its row.
_MOST_HEAVY = 16
# Rounding in a sum, relative to its largest term, with room to spare.
_ROUNDING = 16 * np.finfo(float).eps
# Below this tolerance, ordinary points would count as heavy.
_FINEST_TOL = 1e-11


def find_heavy_rows(problem: Problem, power: int) -> Array:
    """The heavy points of a problem whose entries grow like (|x| |y|)^power."""
    if not problem.zero_diagonal or power <= 0 or problem.shape[0] < 2:
        return np.empty(0, np.intp)
    norms = np.sqrt(squared_norms(problem.sources))
    place = max(len(norms) - 1 - _MOST_HEAVY, 0)
    ratio = (max(problem.tol, _FINEST_TOL) / _ROUNDING) ** (1 / power)
    return np.flatnonzero(norms > max(ratio, 1) * np.partition(norms, place)[place])


class HeavyRows:
    """Completes a product in which the points `rows` carried no charge."""

    def __init__(self, problem: Problem, rows: Array) -> None:
        self.rows, self.n_threads = rows, problem.n_threads
        if len(rows):
            self.entries = problem.kernel.block(problem.sources[rows], problem.sources)
            self.entries[np.arange(len(rows)), rows] = 0

    def complete(self, V: Array, result: Array) -> Array:
        if len(self.rows):
            result += matmul(self.entries.T, V[self.rows], self.n_threads)
            result[self.rows] = matmul(self.entries, V, self.n_threads)
        return result
