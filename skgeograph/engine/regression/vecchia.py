"""A Gaussian process at each point, given only its nearest neighbours (Vecchia's approximation).

If each point is conditioned on its nearest earlier points, the conditionals are the rows of a
sparse inverse Cholesky factor of the kernel matrix. With m neighbours a point costs m³ / 6.

References
----------
A. V. Vecchia, "Estimation and model identification for continuous spatial processes", 1988.
F. Schäfer, M. Katzfuss and H. Owhadi, "Sparse Cholesky factorization by Kullback-Leibler
minimization", 2021.
"""

from functools import cache

import numpy as np
import scipy.sparse as sp

from ...kernels import Kernel
from ...kernels._compiled import Profile
from ...utils import progress
from ...utils.pairwise import FEW_FEATURES
from ...utils.parallel import ordered_map, slices
from ...utils.typing import Array, Points, Sparse
from ..neighbors import NeighborIndex
from . import _loops as loops

# Points are searched in batches that enlarge the set of earlier points by this factor.
_BATCH_GROWTH = 1.5
# Queries whose neighbours are held at a time.
_QUERIES_AT_ONCE = 2**16
# Entries of the packed matrices of one task, which stay in the second-level cache.
_TASK_ENTRIES = 2**16
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def earlier_neighbors(X: Points, count: int, n_threads: int) -> Array:
    """For each point, up to `count` near points that are earlier in some order, and then itself.

    The shape is (n_points, count + 1), and -1 stands for a missing neighbour. The order takes
    points evenly from all of X. If X is sorted in space, each prefix covers it evenly, which
    conditions better than a random order does.
    """
    n = X.shape[0]
    ranks = np.empty(n, np.int32)
    ranks[np.argsort(np.arange(n) * _GOLDEN_RATIO % 1)] = np.arange(n)
    sets = np.full((n, count + 1), -1, np.int32)
    sets[:, -1] = np.arange(n)
    stop = n
    while stop > 1:
        start = int(stop / _BATCH_GROWTH) if stop > count else 0
        known = np.flatnonzero(ranks < stop)
        batch = known[ranks[known] >= start]
        index = NeighborIndex(X[known], n_threads)
        for part in slices(len(batch), _QUERIES_AT_ONCE):
            rows = batch[part]
            found = known[index.query(X[rows], min(count + 1, stop))[1][:, 1:]]
            sets[rows, : found.shape[1]] = np.where(ranks[found] < ranks[rows, None], found, -1)
        stop = start
    return sets


def inverse_factor(
    kernel: Kernel, X: Points, noise: Array, sets: Array, low_rank: Array, n_threads: int
) -> Sparse:
    """A sparse U for which ``U' U`` is near the inverse of ``K - F F' + diag(noise)``.

    `sets` comes from `earlier_neighbors`, and `low_rank` is F, of shape (n_points, rank).
    """
    n, size = sets.shape
    rows = conditionals(kernel, X, noise, sets, low_rank, n_threads)
    columns = members_of(sets)
    starts = np.arange(0, sets.size + 1, size).astype(np.int32 if sets.size < 2**31 else np.int64)
    return sp.csr_array((rows.ravel(), columns.ravel(), starts), shape=(n, n))


def conditionals(
    kernel: Kernel, X: Points, noise: Array, sets: Array, low_rank: Array | None, n_threads: int
) -> Array:
    """The weights that give the standardised error of kriging each set's last point from the rest.

    The result has the shape of `sets`, (n_sets, size). Its last column is one over the
    conditional standard deviation. The kernel must be isotropic.
    """
    profile = Profile(kernel)
    result = np.empty(sets.shape)

    def solve(part: slice) -> None:
        members = members_of(sets[part])
        packed = packed_kernel(kernel, profile, X, members)
        if low_rank is not None and low_rank.shape[1]:
            packed -= _inner_products(low_rank, members)
        result[part] = last_inverse_rows(packed, noises_of(sets[part], noise)).T

    parts = lanes(*sets.shape)
    for _ in progress.counted(ordered_map(solve, parts, n_threads), len(parts)):
        pass
    return result


def lanes(n_sets: int, size: int) -> list[slice]:
    """The sets whose matrices are factored together."""
    # An odd number of cache lines, so that the rows of a matrix do not evict each other.
    return slices(n_sets, 8 * max(3, _TASK_ENTRIES // (4 * size * (size + 1)) | 1))


def members_of(sets: Array) -> Array:
    """The sets with their own last point in place of each missing neighbour."""
    return np.where(sets < 0, sets[:, -1:], sets)


def noises_of(sets: Array, noise: Array) -> Array:
    """The noise of each member, (size, n_sets), which is infinite for a missing one."""
    return np.ascontiguousarray(np.where(sets < 0, np.inf, noise[sets]).T)


def last_inverse_rows(packed: Array, noises: Array) -> Array:
    """Factor packed matrices in place, and return the last row of each factor's inverse."""
    loops.cholesky(packed, noises)
    rows = np.zeros_like(noises)
    rows[-1] = 1
    loops.solve_upper(packed, rows)
    return rows


def packed_kernel(kernel: Kernel, profile: Profile, X: Points, members: Array) -> Array:
    """The packed kernel matrix of each set."""
    facts = kernel.facts
    if facts.argument == "distance":
        return profile(packed_distances(X, members))
    products = _inner_products(X, members)
    if facts.argument == "inner":
        return profile(products)
    a, b = lower_triangle(members.shape[1])
    norms = np.sqrt(products[a == b])
    lengths = norms[a] * norms[b]
    return profile(products / np.where(lengths > 0, lengths, 1)) * lengths**facts.norm_power


def packed_distances(X: Points, members: Array) -> Array:
    """The packed squared distances within each set."""
    a, b = lower_triangle(members.shape[1])
    if sp.issparse(X):
        products = _inner_products(X, members)
    elif X.shape[1] <= 3 * FEW_FEATURES:
        z = np.empty((len(a), len(members)))
        loops.packed_distances(np.ascontiguousarray(X.take(members, axis=0).T), z)
        return z
    else:
        # Offsets from a member are no longer than the distances, so few digits cancel.
        products = _packed_grams(X.take(members, axis=0) - X[members[:, -1], None])
    norms = products[a == b]
    return np.maximum(norms[a] + norms[b] - 2 * products, 0)


@cache
def lower_triangle(size: int) -> tuple[Array, ...]:
    """The row and the column of each packed entry."""
    return np.tril_indices(size)


def _inner_products(X: Points, members: Array) -> Array:
    if not sp.issparse(X):
        return _packed_grams(X.take(members, axis=0))
    n_sets, size = members.shape
    rows = X[members.ravel()]
    # With columns of its own for each set, one sparse product gives all the Gram matrices.
    owners = np.repeat(np.arange(n_sets), np.diff(rows.indptr[::size]))
    used, columns = np.unique(owners * X.shape[1] + rows.indices, return_inverse=True)
    apart = sp.csr_array((rows.data, columns, rows.indptr), (members.size, max(1, len(used))))
    entries = (apart @ apart.T).tocoo()
    grams = np.zeros((size, size, n_sets))
    grams[entries.row % size, entries.col % size, entries.row // size] = entries.data
    return grams[lower_triangle(size)]


def _packed_grams(vectors: Array) -> Array:
    """The packed Gram matrices of vectors of shape (n_sets, size, length)."""
    a, b = lower_triangle(vectors.shape[1])
    grams = vectors @ vectors.transpose(0, 2, 1)
    return np.ascontiguousarray(grams[:, a, b].T)
