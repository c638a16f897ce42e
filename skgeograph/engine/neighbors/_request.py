"""What is asked of a search, and the exact search that an approximate one has to beat."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...utils.typing import Points
from ._brute import BruteSearch
from ._distances import CoordinateDistances, Distances
from ._kdtree import KDTreeSearch
from ._search import Search, SearchReport
from ._settings import SearchSettings
from ._topk import Neighbors

# Up to this many columns, a k-d tree is the fastest search under Minkowski's other metrics.
_TREE_COLUMNS = 6


@dataclass(frozen=True)
class Request:
    """A request for about k neighbours a query, for the rows themselves or `for_new_rows`.

    If it is `rough`, rows that are nearly as close as the true neighbours will do.
    """

    distances: Distances
    k: int
    settings: SearchSettings
    n_threads: int
    rng: np.random.Generator
    rough: bool = False
    for_new_rows: bool = False

    @property
    def X(self) -> Points:
        """The rows."""
        return self.distances.X

    @property
    def is_euclidean(self) -> bool:
        """Whether matrix products give the distances."""
        distances = self.distances
        return isinstance(distances, CoordinateDistances) and distances.name == "euclidean"

    def is_slow(self, setup_seconds: float) -> bool:
        """Whether the exact search compares all pairs, and takes longer than such a set-up."""
        return not self._has_tree and self.X.shape[0] * self.exact_seconds > setup_seconds

    @cached_property
    def exact_seconds(self) -> float:
        """The predicted time of one exact query on one core."""
        X, settings = self.X, self.settings
        n = X.shape[0]
        if self._has_tree:
            return self._tree_seconds
        if not self.is_euclidean:
            return n * self.distances.block_seconds
        if not sp.issparse(X):
            return self._product_seconds
        shared = np.square(np.bincount(X.indices) / n) * settings.shared_column
        return float(n * (settings.sparse_pair + np.minimum(shared, settings.product_column).sum()))

    @cached_property
    def exact(self) -> Search:
        """The fastest exact search. It is built only if it is used."""
        search: Search
        if self._has_tree:
            search = KDTreeSearch(self.X, self.distances.exponent)
        elif self.is_euclidean:
            search = BruteSearch(self.X, self.n_threads)
        else:
            search = _PairwiseSearch(self.distances, self.exact_seconds)
        shape = f"{self.X.shape[0]:,} rows of {self.X.shape[1]:,} features"
        reason = f"It is exact, and no search of {shape} is both faster and accurate enough."
        search.report = SearchReport("kd_tree" if self._has_tree else "brute", None, reason)
        search.ordered_ties = self.settings.ordered_ties and not self.distances.orders_ties
        return search

    @property
    def _has_tree(self) -> bool:
        if self.is_euclidean:
            return self._tree_seconds < self._product_seconds
        is_norm = self.distances.exponent >= 1
        return is_norm and not sp.issparse(self.X) and self.X.shape[1] <= _TREE_COLUMNS

    # Both formulas are fits to searches of Gaussian points.
    @property
    def _tree_seconds(self) -> float:
        leaves = 2.0 ** min(self.X.shape[1] - 2, 40) * (self.k / 10) ** 0.7
        return float(self.settings.tree_query + self.settings.tree_leaves * leaves)

    @property
    def _product_seconds(self) -> float:
        (n, d), settings = self.X.shape, self.settings
        pairs = n * (settings.brute_pair + settings.product_column * d)
        return float(settings.brute_query + settings.brute_neighbor * self.k + pairs)


class _PairwiseSearch(Search):
    """Compare each query with all rows, under any metric."""

    def __init__(self, distances: Distances, row_seconds: float) -> None:
        self.X = distances.X
        self.row_seconds = row_seconds
        self._distances = distances

    def spare_rows(self, k: int) -> int:
        # A longer list costs little, and a second look would evaluate every distance again.
        return 4 * k

    def nearest(self, queries: Points, k: int) -> Neighbors:
        return self._distances.nearest(queries, k)
