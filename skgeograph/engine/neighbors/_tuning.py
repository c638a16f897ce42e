"""The cheapest settings of an inverted file that reach a stated accuracy on a sample of rows.

Half of the sample chooses the number of axes, the reach and the length of the shortlist. The other
half measures the result, and the settings are raised until it passes.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...utils.parallel import single_threaded_blas
from ...utils.typing import Array, Points
from ._coordinates import AffineMap, Coordinates, principal_axes, ranked, standard_coordinates
from ._ivf import InvertedFile, count_lists
from ._sample import Sample, sample_neighbors
from ._simd import PANEL
from ._topk import Neighbors


class Accuracy(NamedTuple):
    """What a search must reach on a sample of `sample_rows` rows.

    `crossings` is the share to be met of the true neighbours that lie in another list than their
    row. It is held apart from the recall, because a graph that lost mainly those edges would show
    the lists as clusters.
    """

    recall: float
    distance_ratio: float
    crossings: float
    sample_rows: int


CHECKED = Accuracy(recall=0.97, distance_ratio=math.inf, crossings=0.985, sample_rows=256)
ROUGH = Accuracy(recall=0.8, distance_ratio=1.01, crossings=0.93, sample_rows=128)
# Tuning allows this share of the permitted error, which leaves a margin for sampling error.
TUNING_SHARE = 0.7
# The numbers of principal axes that are tried, and the rows from which they are estimated.
AXIS_COUNTS = (64, 128, 192, 256)
AXIS_ROWS = 2048
SPARE_AXES = 32
# A shortlist has at most this many times k rows, and this many more.
LONGEST = 4
SPARE_ROWS = 16
# The reach, which at 1 misses no list that could hold a neighbour, is raised while it adds no more
# than this share of time. A small sample may show no crossing where they are rare.
FREE_SHARE = 0.05
# After a failed check, the reach and the shortlist grow by this factor.
GROWTH = 1.25
# Measured seconds on one core: for a product of floats, a product of bytes, comparing a pair,
# each axis of a visit to a list, each feature of a shortlisted row, and keeping that row.
FLOAT_SECONDS = 1.7e-11
BYTE_SECONDS = 5e-12
PAIR_SECONDS = 1.5e-10
VISIT_SECONDS = 5e-10
RANKING_SECONDS = 4e-10
KEEPING_SECONDS = 6e-8
# Lists that a query is assumed to visit, before they exist.
TYPICAL_VISITS = 8
# A task is short enough not to delay an interrupt, and its list scores stay in the cache.
TASK_SECONDS = 0.1
TASK_ROWS = 1024


class IVFSearch(NamedTuple):
    """An inverted file with its settings for k neighbours, and what they gave on the sample."""

    lists: InvertedFile
    k: int
    reach: float
    length: int
    query_seconds: float
    recall: float
    distance_ratio: float
    precision: type = np.float64

    @property
    def order(self) -> Array:
        """The rows of X, list by list."""
        return self.lists.order

    def block_size(self, k: int) -> int:
        """Return the number of queries in one task. More queries share more visits."""
        seconds = self.query_seconds * max(1, k / self.k)
        return min(TASK_ROWS, max(16, int(TASK_SECONDS / seconds)))

    def search(self, queries: Points, k: int) -> Neighbors:
        """Return k near rows to each query."""
        queries = queries.toarray() if sp.issparse(queries) else queries
        length = max(self.length, math.ceil(self.length * k / self.k))
        listed = self.lists.shortlist(queries, max(k, self.k), self.reach, length)[0]
        return ranked(self.lists.X, queries, listed, k, self.precision)

    def search_rows(self, rows: Array, k: int) -> Neighbors:
        """Return k near rows to each of the given rows, itself counted."""
        return self.search(self.lists.X.take(rows, axis=0), k)


def tune_ivf(
    X: Array,
    k: int,
    accuracy: Accuracy,
    rival_seconds: float,
    n_threads: int,
    rng: np.random.Generator,
) -> IVFSearch | None:
    """Return a search for k ≥ 2 rows a query, or None if a query would take `rival_seconds`."""
    n = len(X)
    plain = standard_coordinates(X)
    rows = rng.choice(n, min(n, accuracy.sample_rows), replace=False)
    with single_threaded_blas():
        sample = sample_neighbors(X, rows, k, min(n, LONGEST * k + SPARE_ROWS), plain, n_threads)
        projected = _projection(X, sample.half(0), plain, accuracy, n_threads, rng)
        for coordinates in [plain] if projected is None else [projected, plain]:
            lists = InvertedFile(X, k, coordinates, n_threads, rng)
            search = _settle(lists, sample, accuracy, rival_seconds)
            if search is not None:
                return search
    return None


def _projection(
    X: Array,
    sample: Sample,
    plain: Coordinates,
    accuracy: Accuracy,
    n_threads: int,
    rng: np.random.Generator,
) -> Coordinates | None:
    """Return the principal axes that promise the fastest search, or None if all features do."""
    (n, d), k = X.shape, sample.z.shape[1]
    counts = [count for count in AXIS_COUNTS if 1.5 * count <= min(n, d)]
    if not counts:
        return None
    drawn = plain.of(X, rng.choice(n, min(n, AXIS_ROWS), replace=False))
    axes = principal_axes(drawn, counts[-1] + SPARE_AXES, n_threads, rng)[:, : counts[-1]].T
    whole = plain._replace(projection=AffineMap(axes, 0, 0))
    gaps = whole.of(X, sample.nearest.ravel())[: sample.nearest.size]
    gaps = gaps.reshape(*sample.nearest.shape, -1)
    gaps -= gaps[:, :1].copy()
    z = _listed_distances(X, sample.rows, sample.nearest)
    n_lists = count_lists(n, k)

    def seconds(n_axes: int, length: int) -> float:
        floats = n_axes * (2 * n_lists + (3 * d if n_axes < d else 0))
        scanning = _query_seconds(n_axes, d, TYPICAL_VISITS, TYPICAL_VISITS * n / n_lists, length)
        return FLOAT_SECONDS * floats + scanning

    costs = {d: seconds(d, k)}
    for count in counts:
        order = np.einsum("ijk,ijk->ij", gaps[..., :count], gaps[..., :count]).argsort(axis=1)
        length = _shortest_length(np.take_along_axis(z, order, axis=1), sample, accuracy)
        # Only the truly nearest rows compete here, so a long shortlist is an underestimate.
        if 2 * length <= z.shape[1]:
            costs[count] = seconds(count, length)
    best = min(costs, key=costs.__getitem__)
    return None if best == d else plain._replace(projection=AffineMap(axes[:best], 0, 0))


def _settle(
    lists: InvertedFile, sample: Sample, accuracy: Accuracy, rival_seconds: float
) -> IVFSearch | None:
    """Return the search with the least settings that pass the check, if they are fast enough."""
    X, tuning, checking = lists.X, sample.half(0), sample.half(1)
    k, longest = sample.z.shape[1], sample.nearest.shape[1]
    _, radii, scores = lists.shortlist(X[tuning.rows], k, 1e-9, k)
    # The reach at which each row of the sample would visit each list.
    needed = lists.margins(scores) / np.maximum(radii, 1e-20)[:, None]
    slots = PANEL * np.diff(lists.starts)

    def seconds(reach: float, length: int) -> float:
        visits = (needed <= reach).mean(axis=0)
        return _query_seconds(
            lists.coordinates.n_axes, X.shape[1], visits.sum(), visits @ slots, length
        )

    crossings = np.take_along_axis(needed, lists.owners[tuning.nearest[:, :k]], axis=1)
    crossings = crossings[crossings > 0] if crossings.any() else np.zeros(1)
    reach = max(1e-3, float(np.quantile(crossings, accuracy.crossings, method="higher")))
    affordable = (1 + FREE_SHARE) * seconds(reach, k)
    while reach < 1 and seconds(GROWTH * reach, k) <= affordable:
        reach *= GROWTH
    listed = lists.shortlist(X[tuning.rows], k, reach, longest, sort=True)[0]
    length = _shortest_length(_listed_distances(X, tuning.rows, listed), tuning, accuracy)

    while seconds(reach, length) < rival_seconds:
        listed = lists.shortlist(X[checking.rows], k, reach, length)[0]
        recall, ratio = checking.accuracy(ranked(X, X[checking.rows], listed, k)[0])
        if recall >= accuracy.recall and ratio <= accuracy.distance_ratio:
            return IVFSearch(lists, k, reach, length, seconds(reach, length), recall, ratio)
        if length == longest and reach > 1:
            break
        reach, length = GROWTH * reach, min(longest, math.ceil(GROWTH * length))
    return None


def _listed_distances(X: Array, rows: Array, listed: Array) -> Array:
    """Return the squared distances from X[rows[i]] to X[listed[i, j]], and infinity for −1."""
    z, indices = ranked(X, X[rows], listed, listed.shape[1])
    in_order = np.empty(z.shape)
    by_row = np.take_along_axis(z, indices.argsort(axis=1), axis=1)
    np.put_along_axis(in_order, listed.argsort(axis=1), by_row, axis=1)
    return in_order


def _shortest_length(z: Array, sample: Sample, accuracy: Accuracy) -> int:
    """Return how many of the candidates at the distances z reach the accuracy, or else all."""
    k = sample.z.shape[1]
    length = k
    while length < z.shape[1]:
        recall, ratio = sample.accuracy(np.sort(z[:, :length], axis=1)[:, :k])
        errors = (1 - recall) / (1 - accuracy.recall), (ratio - 1) / (accuracy.distance_ratio - 1)
        if max(errors) <= TUNING_SHARE:
            return length
        length += 1 + length // 16
    return z.shape[1]


def _query_seconds(n_axes: int, d: int, n_visits: float, n_pairs: float, length: int) -> float:
    """Predict the time of scanning and ranking for one query on one core."""
    scanning = n_pairs * (PAIR_SECONDS + BYTE_SECONDS * n_axes) + n_visits * n_axes * VISIT_SECONDS
    return float(scanning + length * (KEEPING_SECONDS + RANKING_SECONDS * d))
