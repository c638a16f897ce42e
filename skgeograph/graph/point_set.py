"""Points in a space, which keep the neighbours and the index that have been found for them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..engine.neighbors import Index, NeighborLists, SearchReport, for_read_only_rows
from ..utils.cache import Cache
from ..utils.stages import stage
from ..utils.typing import Array, Points
from .run import Run
from .space import Space

# Pairs of points whose distances tell one function from another in a disk cache.
_PROBED_PAIRS = 32


@dataclass(frozen=True, kw_only=True, eq=False)
class PointSet:
    """Points, and the searches among them. Each search runs once, when it is first needed.

    Attributes
    ----------
    space : Space
        The map from rows to points, and the distance between points.
    points : ndarray or csr_array of shape (n_points, n_dimensions)
        It may be the user's array, so it is never written to.
    seed : int
        Seeds an approximate search. It is not drawn from a fit's own randomness, so that every
        fit finds the same neighbours, and may as well take those of another.
    searches : Cache
        What depends on the points alone.
    """

    space: Space
    points: Points
    seed: int = 0
    searches: Cache = field(default_factory=Cache, repr=False)

    def __len__(self) -> int:
        return int(self.points.shape[0])

    def neighbors(self, k: int, run: Run, *, rough: bool = False) -> NeighborLists:
        """The k nearest other points of each point, or all others if there are fewer.

        With `rough`, a large search may list points that are nearly as close as the nearest. A
        sparse matrix of distances gives no more neighbours than it stores.
        """
        k = min(k, len(self) - 1, self.space.stored_neighbors or k)
        kept = self.kept_lists
        for is_rough in (True, False) if rough else (False,):
            if is_rough in kept and kept[is_rough].indices.shape[1] >= k:
                z, indices, search = kept[is_rough]
                return NeighborLists(z[:, :k], indices[:, :k], search)
        with stage("finding neighbours"):
            lists = self._search(k, rough, run)
        kept[rough and lists.search.recall is not None] = lists
        return lists

    @property
    def kept_lists(self) -> dict[bool, NeighborLists]:
        """The longest lists so far: those of a rough search under True, and others under False."""
        return self.searches.get("lists", dict)

    def index(self, n_threads: int) -> Index:
        """The index in which new points find their neighbours."""
        return self.searches.get(
            "index", lambda: self.space.index(self.points, n_threads), n_threads
        )

    def nearest(self, X: Points, k: int, n_threads: int) -> tuple[Array, Array]:
        """For each validated row, the squared distances to the k nearest points, and those."""
        return self.index(n_threads).query(self.space.points(X), k)

    def nearest_among(self, known: Array, n_threads: int, max_known: int | None = None) -> Array:
        """For each point outside the mask `known`, the position among the known of the nearest.

        Of more than `max_known` known Euclidean points, only an even sample is searched.
        """
        members = np.flatnonzero(known)
        if max_known is None or len(members) <= max_known or not self.space.is_euclidean:
            return self.space.nearest_among(self.points, known, n_threads)
        step = len(members) // max_known + 1
        both = np.append(members[::step], np.flatnonzero(~known))
        return step * self.space.nearest_among(self.points[both], known[both], n_threads)

    def subset(self, positions: Array) -> "PointSet":
        """The points at these rising positions. Their distances must not be precomputed."""
        if len(positions) == len(self):
            return self
        return PointSet(space=self.space, points=self.points[positions], seed=self.seed)

    def _search(self, k: int, rough: bool, run: Run) -> NeighborLists:
        search = _find_lists
        if run.memory is not None:
            search = run.memory.cache(search, ignore=["space", "n_threads"])
        distance = (
            None if run.memory is None else (self._distance_key(), self.space.search_settings)
        )
        z, indices, report = search(
            self.space, distance, self.points, k, rough, self.seed, run.n_threads
        )
        return NeighborLists(z, indices, SearchReport(*report))

    def _distance_key(self) -> tuple[Any, ...]:
        """What a disk cache knows the distance by. A function may change and keep its name."""
        metric, params = self.space.metric, self.space.params
        if not callable(metric):
            return metric, params
        pairs = np.random.default_rng(0).integers(len(self), size=(_PROBED_PAIRS, 2))
        function = for_read_only_rows(metric, params, self.points[0])
        values = [float(function(*self.points[pair].astype(np.float64))) for pair in pairs]
        return getattr(metric, "__qualname__", type(metric).__qualname__), values


def _find_lists(
    space: Space, distance: Any, points: Points, k: int, rough: bool, seed: int, n_threads: int
) -> tuple[Array, Array, tuple[Any, ...]]:
    """The lists as plain values. `distance` is not read: it stands for `space` in a disk cache."""
    z, indices, report = space.neighbors(points, k, n_threads, np.random.default_rng(seed), rough)
    return z, indices, tuple(report)
