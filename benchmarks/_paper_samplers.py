"""Sections 6.1 and 7 of Alman, Chu, Schild and Song (2020), as close to the text as can run.

The package's `jl` and `inner_product` depart from these, and the `paper` group shows why.
"""

from dataclasses import replace

import numba
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from skgeograph.engine.geometry.projections import centred, random_projection
from skgeograph.engine.linalg.cholesky import factorize
from skgeograph.engine.sparsify.edges import Edges
from skgeograph.engine.sparsify.resistance import random_currents
from skgeograph.engine.sparsify.samplers.wspd import WspdSampler

# Random pairs a point and a feature, from which resistances are estimated; and their columns.
PAIRS_PER_FEATURE, RESISTANCE_COLUMNS = 4, 24
# A set's radius, as a multiple of the resistance to the nearest few of its centre's neighbours.
RADIUS = 16.0
SKETCH_ROWS = 32


def projected_wspd(n_coordinates):
    """Section 6.1: the sampler that decomposes one random projection into separated pairs."""

    class ProjectedWspdSampler(WspdSampler):
        def __init__(self, cloud, density, rng):
            Y = random_projection(centred(cloud.X), n_coordinates, rng, cloud.n_threads)
            super().__init__(replace(cloud, X=Y), density, rng)
            self.cloud = cloud  # The projection sets probabilities, and the true points weights.

        def draw(self, labels, wanted, density, rng):
            edges = super().draw(labels, wanted, density, rng)[0]
            ends = labels[edges.i], labels[edges.j]
            cuts = wanted * sum(np.bincount(end, edges.weight, len(wanted)) for end in ends)
            return edges, cuts

    return ProjectedWspdSampler


def low_diameter_sets(X, rng):
    """Section 7.2: balls of small effective resistance in a sample of the inner product graph."""
    n, d = X.shape
    unit = X / np.linalg.norm(X, axis=1, keepdims=True)
    partners = rng.integers(n, size=(n, PAIRS_PER_FEATURE * d))
    linked = np.array([abs(unit[row] @ x) >= 1 / (d + 1) for row, x in zip(partners, unit)])
    linked &= partners != np.arange(n)[:, None]
    H = sp.csr_array((np.ones(linked.sum()), (linked.nonzero()[0], partners[linked])), (n, n))
    H = H + H.T
    components = connected_components(H)[1]
    Z = factorize(H)(random_currents(H, RESISTANCE_COLUMNS, rng))
    sets = np.full(n, -1)
    for centre in rng.permutation(n):
        if sets[centre] < 0:
            rest = np.flatnonzero((sets < 0) & (components == components[centre]))
            resistances = ((Z[rest] - Z[centre]) ** 2).sum(axis=1)
            radius = RADIUS * np.sort(resistances)[:4].max()
            sets[rest[resistances <= radius]] = sets.max() + 1
    return sets


def cauchy_tree_sample(X, density, rng):
    """Section 7: `density` edges a point, by weight, half within its set and half out of it."""
    sets = low_diameter_sets(X, rng)
    order = np.argsort(sets, kind="stable")
    X, sets, n = X[order], sets[order], len(X)
    first, last = np.searchsorted(sets, sets), np.searchsorted(sets, sets, "right")
    # The sketch of a run of points is the difference of two running sums.
    sums = np.zeros((n + 1, SKETCH_ROWS, X.shape[1]))
    np.cumsum(rng.standard_cauchy((n, SKETCH_ROWS, 1)) * X[:, None], axis=0, out=sums[1:])
    count, rows, parts = int(density / 2), np.arange(n), []
    # Runs wrap around, so that the complement of a set is one run.
    for start, stop in (first, last), (last, first + n):
        j, probability = _descend(X, sums, start, stop, count, rng)
        drawn = (j >= 0) & (j != rows[:, None])
        i, j = drawn.nonzero()[0], j[drawn]
        # Both ends draw each edge.
        chance = 2 * count * probability[drawn]
        weight = abs(np.einsum("ij,ij->i", X[i], X[j])) / chance
        parts.append(Edges(order[i], order[j], weight, np.minimum(chance, 0.5), weight))
    return Edges.join(parts)


@numba.njit(fastmath=True)
def _descend(X, sums, starts, stops, count, rng):
    """Section 7.4: halve a run until one point is left, choosing halves by sketched weight."""
    n = len(X)
    partners, probabilities = np.full((n, count), -1), np.ones((n, count))
    for row in range(n):
        if starts[row] == stops[row]:
            continue
        x = X[row]
        whole = sums[n] @ x
        for draw in range(count):
            a, b = starts[row], stops[row]
            at_a, at_b = sums[a % n] @ x + a // n * whole, sums[b % n] @ x + b // n * whole
            while b - a > 1:
                middle = (a + b) // 2
                at_middle = sums[middle % n] @ x + middle // n * whole
                left = np.median(np.abs(at_middle - at_a)) + 1e-300
                chance = left / (left + np.median(np.abs(at_b - at_middle)) + 1e-300)
                if rng.random() < chance:
                    b, at_b = middle, at_middle
                else:
                    a, at_a, chance = middle, at_middle, 1 - chance
                probabilities[row, draw] *= chance
            partners[row, draw] = a % n
    return partners, probabilities
