"""Linear classifiers on the directions of the points from their mean.

They see what neighbours cannot: a feature that tells classes apart across the whole of the data.
Each costs one or two products of X with a column for each class.
"""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp

from ...utils.pairwise import squared_norms
from ...utils.parallel import slices
from ...utils.typing import Array, Points
from ..multilevel.level import indicator, sparse_indicator
from .known import Known

# The penalty, beside the squared length of a direction, which is one.
_PENALTY = 0.3
# The labelled points that the ridge learns from, at the most. Its cost is cubic in their number.
_MAX_LABELLED = 2000
# Entries of X that are centred at a time.
_BLOCK_ENTRIES = 1 << 18


class Directions(ABC):
    """The unit vectors from the mean to each point. Those of a large X are never stored.

    Scores have the shape (n_nodes, n_classes), and each of their rows sums to zero.
    """

    masses: Array

    @staticmethod
    def of(points: Points, masses: Array) -> "Directions":
        """The directions of dense or sparse points."""
        return (_Sparse if sp.issparse(points) else _Dense)(points, masses)

    def ridge_scores(self, known: Known) -> Array:
        """The scores of a ridge classifier that learns from the labelled points."""
        labelled = np.flatnonzero(known.mask)
        if len(labelled) > _MAX_LABELLED:
            labelled = np.random.default_rng(0).choice(labelled, _MAX_LABELLED, replace=False)
        targets = known.sums[labelled] / known.weights[labelled, None] - 1 / known.sums.shape[1]
        return self._ridge_predictions(labelled, targets)

    def centroid_scores(self, classes: Array, n_classes: int) -> Array:
        """The scores of the nearest centroid, where every point has one of the `classes`."""
        shares = self.masses / np.bincount(classes, self.masses)[classes]
        scores = self._closeness_to_centroids(classes, n_classes, shares)
        scores -= scores.mean(axis=1, keepdims=True)
        return scores

    @abstractmethod
    def _ridge_predictions(self, labelled: Array, targets: Array) -> Array: ...

    @abstractmethod
    def _closeness_to_centroids(self, classes: Array, n_classes: int, shares: Array) -> Array:
        """⟨u, c⟩ − ‖c‖² / 2 for each direction u and each class's mean direction c."""


class _Dense(Directions):
    def __init__(self, X: Array, masses: Array) -> None:
        self.X, self.masses = X, masses
        self.blocks = slices(len(X), max(1, _BLOCK_ENTRIES // X.shape[1]))
        self.mean = sum(masses[rows] @ X[rows] for rows in self.blocks) / masses.sum()
        self.stored = None
        if len(self.blocks) == 1:
            self.stored = self._rows(slice(None))

    def _rows(self, rows: Array | slice) -> Array:
        if self.stored is not None:
            return self.stored[rows]
        offsets = self.X[rows] - self.mean
        offsets *= _inverse_lengths(squared_norms(offsets))
        return offsets

    def _products(self, coefficients: Array) -> Array:
        return np.vstack([self._rows(rows) @ coefficients for rows in self.blocks])

    def _ridge_predictions(self, labelled: Array, targets: Array) -> Array:
        D = self._rows(labelled)
        if len(D) <= D.shape[1]:
            return self._products(D.T @ _ridge(D @ D.T, targets))
        return self._products(_ridge(D.T @ D, D.T @ targets))

    def _closeness_to_centroids(self, classes: Array, n_classes: int, shares: Array) -> Array:
        centroids = np.zeros((n_classes, len(self.mean)))
        for rows in self.blocks:
            members = indicator(classes[rows], n_classes) * shares[rows, None]
            centroids += members.T @ self._rows(rows)
        return self._products(centroids.T) - squared_norms(centroids) / 2


class _Sparse(Directions):
    """The mean is subtracted from the inner products, so that X stays sparse."""

    def __init__(self, X: Points, masses: Array) -> None:
        self.X, self.masses, self.mean = X, masses, masses / masses.sum() @ X
        self.along_mean, self.mean_square = X @ self.mean, self.mean @ self.mean
        self.scale = _inverse_lengths(squared_norms(X) - 2 * self.along_mean + self.mean_square)

    def _ridge_predictions(self, labelled: Array, targets: Array) -> Array:
        # Hashed features have empty columns by the million.
        X = self.X[:, np.unique(self.X[labelled].indices)]
        rows, own, scale = X[labelled], self.along_mean[labelled], self.scale[labelled]
        gram = (rows @ rows.T).toarray() - own - own[:, None] + self.mean_square
        dual = scale * _ridge(scale * gram * scale.T, targets)
        return self._centred(X @ (rows.T @ dual), dual.sum(axis=0), own @ dual)

    def _closeness_to_centroids(self, classes: Array, n_classes: int, shares: Array) -> Array:
        members = sparse_indicator(classes, n_classes, shares * self.scale[:, 0]).T.tocsr()
        sums, totals, along_mean = members @ self.X, members.sum(axis=1), members @ self.along_mean
        squares = squared_norms(sums) - 2 * totals * along_mean + totals**2 * self.mean_square
        return self._centred((self.X @ sums.T).toarray(), totals, along_mean) - squares / 2

    def _centred(self, products: Array, totals: Array, along_mean: Array) -> Array:
        """Products of the directions with sums of centred rows, from those of the plain rows.

        Each sum has weights that add up to `totals`, and the product `along_mean` with the mean.
        """
        shifts = np.outer(self.mean_square - self.along_mean, totals) - along_mean
        return self.scale * (products + shifts)


def _inverse_lengths(squares: Array) -> Array:
    """A column of factors that scale rows to length one. A row at the mean stays zero."""
    return np.where(squares > 0, squares, np.inf)[:, None] ** -0.5


def _ridge(gram: Array, targets: Array) -> Array:
    gram.flat[:: len(gram) + 1] += _PENALTY
    return np.linalg.solve(gram, targets)
