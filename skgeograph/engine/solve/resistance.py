"""Effective resistances between listed pairs of nodes.

A few pairs get one solve each. For many, R(i, j) is the squared distance between rows i and j of
L^+ B' W^(1/2), and a few hundred random combinations of its columns keep all those distances.

References
----------
Spielman and Srivastava, "Graph sparsification by effective resistances" (2011).
"""

import numpy as np
from scipy.special import chdtr, chdtrc

from ...utils.parallel import slices
from ...utils.typing import Array
from ..sparsify.resistance import random_currents, squared_gaps
from .systems import Pseudoinverse

# The probability that some pair misses eps when columns are random.
_FAILURE = 1e-3
# The fraction of eps that is then left to the solves.
_SOLVE_FRACTION = 0.1
# A random column takes about this many times the iterations of a pair's own.
_RANDOM_COLUMN_COST = 3
# Entries in one block of right-hand sides.
_BLOCK_ENTRIES = 1 << 21


def worth_sketching(n_pairs: int, eps: float) -> bool:
    """Whether random columns cost less than one solve for each pair."""
    return n_pairs > _RANDOM_COLUMN_COST * _columns_needed(n_pairs, eps)


def resistances(
    inverse: Pseudoinverse, i: Array, j: Array, eps: float, rng: np.random.Generator
) -> Array:
    """The resistance of each pair (i[p], j[p]) within 1 +- eps; infinite across components."""
    graph = inverse.graph
    components = graph.components
    result = np.where(components[i] == components[j], 0.0, np.inf)
    wanted = (result == 0) & (i != j)
    if not wanted.any():
        return result
    i, j = i[wanted].astype(np.int32), j[wanted].astype(np.int32)
    n = len(components)
    width = int(np.clip(_BLOCK_ENTRIES // n, 8, 32))

    def by_pairs(part: slice) -> Array:
        columns = np.arange(part.stop - part.start)
        B = np.zeros((n, len(columns)))
        B[i[part], columns] = 1
        B[j[part], columns] = -1
        # The error of b'x is the square of the error of x in the Laplacian norm.
        X = inverse.potentials(B, np.sqrt(eps) / 3)[0]
        return X[i[part], columns] - X[j[part], columns]

    if graph.is_exact and worth_sketching(len(i), eps):
        n_columns = _columns_needed(len(i), eps)
        total = np.zeros(len(i))
        for part in slices(n_columns, width):
            B = random_currents(graph.coarse_graph.W, part.stop - part.start, rng)
            X = inverse.potentials(B, _SOLVE_FRACTION * eps / np.sqrt(n))[0]
            total += squared_gaps(np.ascontiguousarray(X), i, j)
        result[wanted] = total / n_columns
    else:
        result[wanted] = np.concatenate([by_pairs(part) for part in slices(len(i), width)])
    return result


def _columns_needed(n_pairs: int, eps: float) -> int:
    """A k for which n_pairs means of k squared normal variables all keep their part of eps."""
    eps *= 1 - _SOLVE_FRACTION
    k = 8
    while n_pairs * (chdtr(k, k * (1 - eps)) + chdtrc(k, k * (1 + eps))) > _FAILURE:
        k += k // 8
    return k
