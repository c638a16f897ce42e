"""Functions of the points themselves: sums of a wide Gaussian kernel, and nearest centroids.

They see what neighbours cannot: a feature that tells classes apart across the whole of the data.
Each costs one pass over the points, a block at a time, in their own precision.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...utils.pairwise import inner_products, row_products, squared_norms
from ...utils.parallel import ordered_map, slices
from ...utils.typing import Array, Points, Sparse

_BLOCK_ENTRIES = 1 << 19
# A point this many times further from the mean than most is left out of the centre.
_OUTLYING = 10.0
# Coordinates are cut off this many widths from the centre, so that their squares stay finite.
_FARTHEST = 1e3
# Below this exponent, products of the kernel could be subnormal, which is very slow.
_LEAST_EXPONENT = -40.0


class Frame(NamedTuple):
    """The centre of some points, and the typical distance between two of them.

    The centre of sparse points is a sparse row. It is subtracted from their inner products.
    """

    centre: Points
    width: float

    @classmethod
    def of(cls, points: Points, masses: Array) -> "Frame":
        """The frame of the bulk of the points. A few far ones have no effect on it."""
        centre, squares = _centre(points, masses)
        bulk = squares <= _OUTLYING**2 * np.median(squares)
        if not bulk.all():
            centre, squares = _centre(points, masses * bulk)
        return cls(centre, float(np.sqrt(2 * np.median(squares))) or 1.0)

    def scaled(self, points: Points) -> Points:
        """The points in units of the width. Dense ones are centred too."""
        if sp.issparse(points):
            return sp.csr_array(points, dtype=np.float64) / self.width
        with np.errstate(over="ignore"):
            offsets = points - self.centre.astype(points.dtype)
            offsets /= self.width
        return np.clip(offsets, -_FARTHEST, _FARTHEST, out=offsets)


def _blocks(points: Points, n_columns: int) -> list[slice]:
    n_features = 1 if sp.issparse(points) else points.shape[1]
    return slices(points.shape[0], max(64, _BLOCK_ENTRIES // max(n_features, n_columns)))


def _centre(points: Points, masses: Array) -> tuple[Points, Array]:
    """The weighted mean, and each point's squared distance from it."""
    weights = masses / masses.sum()
    if sp.issparse(points):
        points = sp.csr_array(points, dtype=np.float64)
        mean = sp.csr_array(weights[None]) @ points
        along = inner_products(points, mean)[:, 0]
        return mean, np.maximum(squared_norms(points) - 2 * along + squared_norms(mean), 0)
    blocks = _blocks(points, 1)
    mean = sum(weights[rows] @ points[rows] for rows in blocks)
    return mean, np.concatenate([squared_norms(points[rows] - mean) for rows in blocks])


class WideKernel:
    """exp(-|x - a|² / width²) between any points x and some *anchors* a."""

    def __init__(self, frame: Frame, anchors: Points) -> None:
        self.frame, self.anchors = frame, anchors
        scaled = frame.scaled(anchors)
        self._squares = squared_norms(scaled)
        self._doubled = (2 * scaled.T).tocsr() if sp.issparse(scaled) else 2 * scaled.T

    def __call__(self, points: Points) -> Array:
        scaled = self.frame.scaled(points)
        exponents = scaled @ self._doubled
        exponents = exponents.toarray() if sp.issparse(exponents) else exponents
        exponents -= self._squares
        exponents -= squared_norms(scaled)[:, None]
        return np.exp(np.clip(exponents, _LEAST_EXPONENT, 0, out=exponents), out=exponents)

    def gram(self) -> Array:
        """The kernel among the anchors, in float64."""
        anchors = self.anchors.astype(np.float64)
        K = WideKernel(self.frame, anchors)(anchors)
        np.fill_diagonal(K, 1)
        return K

    def sums(
        self,
        points: Points,
        coefficients: Array,
        n_threads: int,
        visit: Callable[[slice, Array], Array] | None = None,
    ) -> tuple[Array, Any]:
        """K @ coefficients, and the sum of `visit` over the blocks of rows of K."""

        def on_block(rows: slice) -> tuple[Array, Any]:
            K = self(points[rows])
            return K @ coefficients.astype(K.dtype, copy=False), visit(rows, K) if visit else 0

        blocks = _blocks(points, len(coefficients))
        sums, total = np.empty((points.shape[0], coefficients.shape[1])), 0
        for rows, (part, visited) in zip(blocks, ordered_map(on_block, blocks, n_threads)):
            sums[rows], total = part, total + visited
        return sums, total


def leverages(steps: Sparse, inverse: Array) -> Callable[[slice, Array], Array]:
    """A visitor for `WideKernel.sums` whose total is the diagonal of ``steps @ K @ inverse``."""
    by_point = steps.T.tocsr()

    def visit(rows: slice, K: Array) -> Array:
        block, diagonal = by_point[rows], np.zeros(len(inverse))
        used = np.unique(block.indices)
        diagonal[used] = row_products(block.T.tocsr()[used].astype(K.dtype) @ K, inverse[used])
        return diagonal

    return visit


class Centroids(NamedTuple):
    """Each class's mean direction from the centre. It is ``sums - totals * centre`` if sparse."""

    sums: Points
    totals: Array

    @classmethod
    def of(
        cls, frame: Frame, points: Points, masses: Array, classes: Array, n_classes: int
    ) -> "Centroids":
        """The centroids of points that each have one of the `classes`."""
        shares = masses / np.bincount(classes, masses)[classes]
        sums, totals = 0, np.zeros(n_classes)
        for rows in _blocks(points, 1):
            scaled = frame.scaled(points[rows])
            weights = shares[rows] * _inverse_lengths(frame, scaled)
            entries = weights.astype(scaled.dtype), classes[rows], np.arange(len(weights) + 1)
            sums = sp.csc_array(entries, (n_classes, len(weights))).tocsr() @ scaled + sums
            totals += np.bincount(classes[rows], weights, n_classes)
        return cls(sums, totals)

    def closeness(self, frame: Frame, points: Points) -> Array:
        """⟨u, c⟩ − ‖c‖² / 2 for each point's direction u and each centroid c."""
        scores = np.empty((points.shape[0], len(self.totals)))
        squares = squared_norms(self.sums)
        if sp.issparse(points):
            centre = frame.scaled(frame.centre)
            along, length = inner_products(centre, self.sums)[0], squared_norms(centre)
            squares = squares - 2 * self.totals * along + self.totals**2 * length
        for rows in _blocks(points, len(self.totals)):
            scaled = frame.scaled(points[rows])
            products = inner_products(scaled, self.sums)
            if sp.issparse(points):
                products += (length - inner_products(scaled, centre)) * self.totals - along
            scores[rows] = products * _inverse_lengths(frame, scaled)[:, None]
        scores -= squares / 2
        return scores


def _inverse_lengths(frame: Frame, scaled: Points) -> Array:
    """The factors that bring scaled points to a distance of one from the centre, or zero."""
    squares = squared_norms(scaled)
    if sp.issparse(scaled):
        centre = frame.scaled(frame.centre)
        squares = squares - 2 * inner_products(scaled, centre)[:, 0] + squared_norms(centre)
    return np.where(squares > 0, squares, np.inf) ** -0.5
