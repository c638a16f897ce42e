"""Gower's distance between rows of numbers, categories and gaps.

References
----------
Gower, "A general coefficient of similarity and some of its properties", 1971.
"""

import numpy as np

from ...utils.jit import jit
from ...utils.typing import Array
from ._distances import Distances

# In the Euclidean proxy, a column's commonest categories get an axis each, and the rest share one.
_CATEGORY_AXES = 24


class GowerDistances(Distances):
    """The weighted mean of the columns' differences, over those that neither row lacks.

    Numbers are in units of their range. Categories differ by zero or one. A gap is NaN, and two
    rows without a common column are at distance one.
    """

    name = "gower"

    def __init__(self, X: Array, is_category: Array, weights: Array) -> None:
        self.X = X
        self._is_category = is_category
        self._weights = weights
        self.listed_seconds = self.block_seconds = 6e-9 + X.shape[1] * 1.5e-9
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
