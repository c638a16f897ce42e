"""The spectral error of a sparse graph: how far the eigenvalues of the pencil (L_H, L) are from 1.

Davidson's method (1975), preconditioned by the factor of a graph like H, finds both ends of the
spectrum in a few dozen products of two columns. Its values are Rayleigh quotients, so they approach
the true error from below.
"""

import math
from collections.abc import Callable

import numpy as np

from ...utils.parallel import single_threaded_blas
from ...utils.typing import Array, Sparse
from ..linalg.cg import Operator
from ..linalg.nullspace import Components, smallest_eigenvalue
from ..linalg.products import SparseProduct
from ..multiply.adjacency import Adjacency
from ._kernel_table import SMALLEST_WEIGHT
from .cloud import Cloud
from .resistance import GROUND, point_sizes, random_currents

# The true graph, with products of a given tolerance.
Truth = Callable[[float], Adjacency]

# Few tolerances are asked for, since each may need a set-up of its own.
LOOSE_TOL = 1e-4
_TOLERANCES = (LOOSE_TOL, 1e-6, 1e-7, 1e-8, 1e-10, 1e-13)
# A product's error, over the smallest normalised eigenvalue, bounds the error of a quotient.
_TOL_SHARE = 0.03
_MAX_STEPS = 60
# The search ends once this many steps have added less than this share to the error.
_PATIENCE = 5
_STALLED = 0.015
# Or once this many times their gain would still leave it below its limit.
_REACH = 2.0
# An error above this share of its limit, or one that is reported, gets twice the least steps.
_CLEAR = 0.87
# The basis is cut back to the few vectors at each end when it is full.
_BASIS = 18
_KEPT_AT_EACH_END = 4
# Directions with less than this share of the largest energy are rounding.
_DEPENDENT = 1e-4
_SPOT_ROWS = 128


class Pencil:
    """A sparse graph H and a `Guide`'s solver, to be compared with a graph of these degrees."""

    def __init__(
        self, H: Sparse, factor: Operator, degrees: Array, rng: np.random.Generator, n_threads: int
    ) -> None:
        self.n_threads = n_threads
        self.H, self.rng, self.degrees = H, rng, degrees
        self.own_degrees = H.sum(axis=1)
        self.sizes = point_sizes(self.own_degrees, degrees)
        self.ground = GROUND * self.sizes
        # Both graphs agree on the constant vector, so the search stays away from it.
        self._solve = Components(np.zeros(len(degrees), int), self.sizes).projected(factor)

    def against_truth(self, truth: Truth, enough: float = math.inf) -> float:
        """The error against the true graph. The search ends early once it exceeds `enough`."""
        needed = _TOL_SHARE * smallest_eigenvalue(self._solve, self.sizes)
        graph = truth(next((tol for tol in _TOLERANCES if tol <= needed), _TOLERANCES[-1]))
        careful = _CLEAR * enough if enough < math.inf else 0.0
        return self._error(graph.apply, graph.degrees, careful, enough)

    def against_sample(self, other: Sparse, enough: float = math.inf) -> float:
        """The error against another sample, whose own error is the margin for a short search."""
        return self._error(
            SparseProduct(other, self.n_threads), other.sum(axis=1), math.inf, enough
        )

    def _error(
        self, apply: Callable[[Array], Array], degrees: Array, careful: float, enough: float
    ) -> float:
        # Single points give quotients for free, however light they are.
        known = self.degrees > SMALLEST_WEIGHT
        error = np.abs(self.own_degrees[known] / self.degrees[known] - 1).max(initial=0)
        with single_threaded_blas():
            return max(float(error), self._search(apply, degrees, careful, enough))

    def _search(
        self, apply: Callable[[Array], Array], degrees: Array, careful: float, enough: float
    ) -> float:
        """Search longer for an error above `careful`, and stop at one above `enough`."""
        n, multiply = len(degrees), SparseProduct(self.H, self.n_threads)
        own, true = (self.own_degrees + self.ground)[:, None], (degrees + self.ground)[:, None]
        # For each basis vector v: v, then L_H v, then (L_H + L) v, whose form is always definite.
        space, size = np.empty((3, _BASIS, n)), 0
        residuals = random_currents(self.H, 2, self.rng)
        residuals += np.sqrt(self.ground)[:, None] * self.rng.normal(size=(n, 2))
        # A lone eigenvector starts with a share 1 / n, and gains a constant factor each step.
        least_steps, errors = _PATIENCE + 1 + math.log(n), []
        for step in range(_MAX_STEPS):
            V = self._solve(residuals)
            V = np.ascontiguousarray(V - space[0, :size].T @ (space[2, :size] @ V))
            sparse = own * V - multiply(V)
            both = sparse + true * V - apply(V)
            energies = np.einsum("ij,ij->j", V, both)
            for column in np.flatnonzero(energies > 0):
                space[:, size] = V[:, column], sparse[:, column], both[:, column]
                space[:, size] /= math.sqrt(energies[column])
                size += 1
            shares, vectors = _ritz_pairs(space[:, :size])
            ratios = shares[[0, -1]] / np.maximum(1 - shares[[0, -1]], GROUND)
            errors.append(float(max(1 - ratios[0], ratios[1] - 1, 0)))
            if step >= _PATIENCE:
                gain = errors[-1] - errors[-1 - _PATIENCE]
                out_of_reach = errors[-1] + _REACH * gain < enough < math.inf
                stalled = gain <= _STALLED * errors[-1] or out_of_reach
                clear = errors[-1] < careful
                if errors[-1] > enough or (stalled and step >= least_steps * (1 if clear else 2)):
                    break
            # Below this, the residuals are rounding.
            if errors[-1] < math.sqrt(GROUND) and step >= 2:
                break
            ends = vectors[:, [0, -1]]
            residuals = space[1, :size].T @ ends - space[2, :size].T @ (ends * shares[[0, -1]])
            if size + 2 > _BASIS:
                if len(shares) > 2 * _KEPT_AT_EACH_END:
                    vectors = np.delete(vectors, slice(_KEPT_AT_EACH_END, -_KEPT_AT_EACH_END), 1)
                space[:, : vectors.shape[1]] = vectors.T @ space[:, :size]
                size = vectors.shape[1]
        return errors[-1]


def spot_check(cloud: Cloud, H: Sparse, rng: np.random.Generator) -> float:
    """The largest error in the degrees of a few random points, computed exactly in O(n d).

    Two samples from one method could share a bias, which comparing them would not show.
    """
    rows = rng.permutation(cloud.n_points)[:_SPOT_ROWS]
    degrees = cloud.point_masses[rows] * cloud.row_moments(rows)[0]
    known = degrees > SMALLEST_WEIGHT
    return float(np.abs(H[rows].sum(axis=1)[known] / degrees[known] - 1).max(initial=0))


def _ritz_pairs(space: Array) -> tuple[Array, Array]:
    """Stationary values of v'L_H v / v'(L_H + L)v on a basis, rising, and their coefficients."""
    sparse, both = space[0] @ space[1].T, space[0] @ space[2].T
    energies, directions = np.linalg.eigh((both + both.T) / 2)
    independent = energies > _DEPENDENT * energies[-1]
    whiten = directions[:, independent] / np.sqrt(energies[independent])
    shares, vectors = np.linalg.eigh(whiten.T @ (sparse + sparse.T) @ whiten / 2)
    return shares, whiten @ vectors
