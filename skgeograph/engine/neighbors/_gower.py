"""Gower's distance between rows of numbers, categories and gaps.

References
----------
Gower, "A general coefficient of similarity and some of its properties", 1971.
"""

import numpy as np

from ...utils.jit import jit
from ...utils.typing import Array
from ._distances import Distances
from ._settings import SearchSettings
from ._topk import Neighbors

# In the Euclidean proxy, a column's commonest categories get an axis each, and the rest share one.
_CATEGORY_AXES = 24
# Rows that stay in the cache while the queries pass by.
_TILE = 512


class GowerDistances(Distances):
    """The weighted mean of the columns' differences, over those that neither row lacks.

    Numbers are in units of their range. Categories differ by zero or one. A gap is NaN, and two
    rows without a common column are at distance one.
    """

    name = "gower"
    orders_ties = True

    def __init__(
        self, X: Array, is_category: Array, weights: Array, settings: SearchSettings
    ) -> None:
        self.X = X
        self._is_category = is_category
        self._weights = weights
        self._columns = np.ascontiguousarray(X.T)
        self.listed_seconds = settings.loop_pair + X.shape[1] * settings.sparse_entry
        self.block_seconds = settings.gower_pair + X.shape[1] * settings.gower_column
        present = [column[~np.isnan(column)] for column in X.T]
        self._means = [column.mean() if len(column) else 0.0 for column in present]
        self._commonest = {}
        for j in np.flatnonzero(is_category).tolist():
            codes, counts = np.unique(present[j], return_counts=True)
            order = np.argsort(-counts, kind="stable")[:_CATEGORY_AXES]
            self._commonest[j] = codes[order], counts[order] / max(1, len(present[j]))

    def to_listed(self, queries: Array, listed: Array) -> Array:
        out, listed = np.empty(listed.shape), np.ascontiguousarray(listed, np.intp)
        _pairs(np.ascontiguousarray(queries), self.X, self._is_category, self._weights, listed, out)
        return out

    def nearest(self, queries: Array, k: int) -> Neighbors:
        distances, indices = (
            np.full((len(queries), k), np.inf),
            np.zeros((len(queries), k), np.intp),
        )
        queries = np.ascontiguousarray(queries)
        _nearest(queries, self._columns, self._is_category, self._weights, distances, indices)
        return np.square(distances), indices

    def proxy(self, rows: Array) -> Array:
        """Numbers as they are, and indicators of the categories. A gap takes the column's mean."""
        parts = []
        for j, column in enumerate(rows.T[:, :, None]):
            if j in self._commonest:
                codes, shares = self._commonest[j]
                part = np.where(np.isnan(column), shares, column == codes) / np.sqrt(2)
            else:
                part = np.where(np.isnan(column), self._means[j], column)
            parts.append(part * self._weights[j])
        return np.hstack(parts)


@jit
def _pairs(
    queries: Array, X: Array, is_category: Array, weights: Array, listed: Array, out: Array
) -> None:
    for i in range(len(queries)):
        for j in range(listed.shape[1]):
            x, y = queries[i], X[listed[i, j]]
            total, weight = 0.0, 0.0
            for column in range(len(x)):
                gap = abs(x[column] - y[column])
                if not np.isnan(gap):
                    total += weights[column] * (1.0 * (gap > 0) if is_category[column] else gap)
                    weight += weights[column]
            out[i, j] = total / weight if weight > 0 else 1.0


@jit
def _add_column(
    own: float, values: Array, is_category: bool, weight: float, totals: Array, counted: Array
) -> None:
    for j in range(len(values)):
        gap = abs(own - values[j])
        present = gap >= 0  # It is false for NaN.
        difference = 1.0 if is_category else gap
        totals[j] += weight * (difference if gap > 0 else 0.0)
        counted[j] += weight * present


@jit
def _nearest(
    queries: Array, columns: Array, is_category: Array, weights: Array, best: Array, indices: Array
) -> None:
    """Keep each query's least distances in `best`. Going by columns lets the sums vectorise."""
    totals, counted = np.empty(_TILE), np.empty(_TILE)
    for first in range(0, columns.shape[1], _TILE):
        for i in range(len(queries)):
            totals[:] = 0
            counted[:] = 0
            for column in range(len(columns)):
                own, tile = queries[i, column], columns[column, first : first + _TILE]
                _add_column(own, tile, is_category[column], weights[column], totals, counted)
            for j in range(_TILE):
                totals[j] = totals[j] / counted[j] if counted[j] > 0 else 1.0
            for j in range(min(_TILE, columns.shape[1] - first)):
                place = best.shape[1] - 1
                if totals[j] < best[i, place]:
                    while place and totals[j] < best[i, place - 1]:
                        best[i, place] = best[i, place - 1]
                        indices[i, place] = indices[i, place - 1]
                        place -= 1
                    best[i, place] = totals[j]
                    indices[i, place] = first + j
