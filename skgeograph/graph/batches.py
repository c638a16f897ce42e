"""Batches of rows that wait until clustering all rows again is worth its cost."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ..utils.typing import Array, Points
from .dataset import Dataset
from .growth import with_rows
from .outliers import form_a_group
from .run import Run
from .weighted import WeightedGraph

# Rows are clustered again once they have grown by this fraction. All those fits together then cost
# about three times the last.
_GROWTH = 0.5
# Only so many of the latest outliers are searched for a group.
_MAX_OUTLIERS = 2000


@dataclass(frozen=True)
class Batches:
    """Validated batches, their weights, and the latest outliers among them."""

    rows: tuple[Points, ...] = ()
    weights: tuple[Array | None, ...] = ()
    outliers: Points | None = None

    def plus(self, X: Points, weights: Array | None, is_outlier: Array) -> "Batches":
        """These batches and one more."""
        added = X[is_outlier if weights is None else is_outlier & (weights > 0)]
        outliers = added if self.outliers is None else _stacked([self.outliers, added])
        return Batches((*self.rows, X.copy()), (*self.weights, weights), outliers[-_MAX_OUTLIERS:])

    def grown(self, data: Dataset, graph: WeightedGraph, run: Run) -> Dataset | None:
        """The fitted rows and then the batches, if these may well change the clusters."""
        sizes = [X.shape[0] for X in self.rows]
        if sum(sizes) < _GROWTH * len(data.rows) and not form_a_group(graph, self.outliers, run):
            return None
        weights = None
        if any(each is not None for each in self.weights):
            parts = zip(sizes, self.weights, strict=True)
            weights = np.concatenate([np.ones(n) if each is None else each for n, each in parts])
        return with_rows(data, _stacked(list(self.rows)), weights, run)


def _stacked(blocks: list[Points]) -> Points:
    return sp.vstack(blocks, "csr") if sp.issparse(blocks[0]) else np.vstack(blocks)
