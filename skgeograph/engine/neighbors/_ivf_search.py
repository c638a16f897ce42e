"""The cheapest settings of an inverted file that reach a stated accuracy on a sample of rows.

Half of the sample chooses the number of axes, the reach and the length of the shortlist. The other
half measures the result, and the settings are raised until it passes.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...utils.parallel import single_threaded_blas
from ...utils.typing import Array, Points
from ._coordinates import AffineMap, Coordinates, principal_axes, ranked, standard_coordinates
from ._ivf import InvertedFile, count_lists
from ._ivf_loops import FARTHEST
from ._recall import ROUGH_RECALL, TUNED_RECALL, TUNING_SHARE, RecallSample, first_accurate
from ._request import Request
from ._search import Search, SearchReport
from ._settings import SearchSettings
from ._simd import PANEL
from ._streamed import StreamedSearch, streamed_neighbors
from ._topk import Neighbors


class Target(NamedTuple):
    """What an inverted file must reach on a sample of `sample_rows` rows.

    `crossings` is the share to be met of the true neighbours that lie in another list than their
    row. It is held apart from the recall, because a graph that lost mainly those edges would show
    the lists as clusters.
    """

    recall: float
    distance_ratio: float
    crossings: float
    sample_rows: int


CHECKED = Target(TUNED_RECALL, distance_ratio=math.inf, crossings=0.985, sample_rows=256)
ROUGH = Target(ROUGH_RECALL, distance_ratio=1.01, crossings=0.93, sample_rows=128)
# Up to this many columns the tree is never worth trading for an approximate search.
TREE_DIMENSIONS = 5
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
# Lists that a query is assumed to visit, before they exist.
TYPICAL_VISITS = 8
# float32 holds the squared distances of rows whose coordinates are of a size between these.
FLOAT32_SIZES = (1e-9, 1e15)
# Fewer queries in a task would share too few of their visits.
LEAST_TASK_ROWS = 16

_REASON = "An inverted file is predicted to be faster than an exact search."


class IVFSearch(Search):
    """An inverted file, with its reach and the length of its shortlist for k rows a query."""

    report = SearchReport("ivf", None, _REASON)

    def __init__(
        self, lists: InvertedFile, k: int, reach: float, length: int, row_seconds: float
    ) -> None:
        self.X = lists.X
        self.row_seconds = row_seconds
        self.lists = lists
        self.k = k
        self.reach = reach
        self.length = length

    @property
    def order(self) -> Array:
        return self.lists.order

    def task_rows(self, k: int) -> int:
        return max(LEAST_TASK_ROWS, super().task_rows(k) * self.k // max(k, self.k))

    def nearest(self, queries: Points, k: int) -> Neighbors:
        queries = queries.toarray() if sp.issparse(queries) else queries
        return self._nearest(queries, self.lists.of_queries(queries), k)

    def nearest_to_rows(self, rows: Array, k: int) -> Neighbors:
        return self._nearest(self.X.take(rows, axis=0), self.lists.of_rows(rows), k)

    def _nearest(self, queries: Array, points: Array, k: int) -> Neighbors:
        length = max(self.length, math.ceil(self.length * k / self.k))
        listed = self.lists.shortlist(points, max(k, self.k), self.reach, length)[0]
        return ranked(self.X, queries, listed, k, self.dtypes[0])


def ivf_search(request: Request) -> Search | None:
    """The cheapest inverted file that is accurate enough, or None if it does not serve."""
    X, n_threads, rng = request.X, request.n_threads, request.rng
    if not _is_promising(request):
        return None
    n, k, target = len(X), request.k + 1, ROUGH if request.rough else CHECKED
    plain = standard_coordinates(X)
    rows = rng.choice(n, min(n, target.sample_rows), replace=False)
    with single_threaded_blas():
        longest = min(n, LONGEST * k + SPARE_ROWS)
        z, nearest = streamed_neighbors(X, X[rows], k, longest, plain, n_threads)
        exact = StreamedSearch(X, plain)
        tuning, checking = (RecallSample(rows[i::2], z[i::2, 1:k], exact) for i in range(2))
        projected = _projection(request, tuning, nearest[::2], plain, target)
        for coordinates in [plain] if projected is None else [projected, plain]:
            lists = InvertedFile(X, k, coordinates, n_threads, rng)
            searches = _searches(request, lists, tuning, nearest[::2], target)
            search = first_accurate(searches, checking, request, *target[:2])
            if search is not None:
                if request.rough:
                    search.dtypes = np.float32 if _fits_float32(lists) else np.float64, np.int32
                if request.for_new_rows:
                    lists.kept = None
                return search
    return None


def _is_promising(request: Request) -> bool:
    """Whether an inverted file is predicted to be fastest, by a fit to Gaussian points."""
    (n, d), settings = request.X.shape, request.settings
    if not request.is_euclidean or sp.issparse(request.X) or d <= TREE_DIMENSIONS:
        return False
    query = settings.ivf_query * (1 + request.k / 10) * (1 + d / 200) * (1 + (n / 2e5) ** 0.5)
    return bool(settings.ivf_setup / n + query < request.exact_seconds)


def _fits_float32(lists: InvertedFile) -> bool:
    unit = 1 / lists.coordinates.scale
    smallest, largest = FLOAT32_SIZES
    in_range = smallest < unit and unit * lists.farthest < largest and lists.farthest < FARTHEST
    return bool(lists.X.dtype == np.float32 and in_range)


def _projection(
    request: Request, sample: RecallSample, nearest: Array, plain: Coordinates, target: Target
) -> Coordinates | None:
    """Return the principal axes that promise the fastest search, or None if all features do.

    `nearest` holds the longest shortlist of each row of the sample.
    """
    X, k, settings, rng = request.X, request.k + 1, request.settings, request.rng
    n, d = X.shape
    counts = [count for count in AXIS_COUNTS if 1.5 * count <= min(n, d)]
    if not counts:
        return None
    drawn = plain.of(X, rng.choice(n, min(n, AXIS_ROWS), replace=False))
    axes = principal_axes(drawn, counts[-1] + SPARE_AXES, request.n_threads, rng)
    axes = axes[:, : counts[-1]].T
    whole = plain._replace(projection=AffineMap(axes, 0, 0))
    gaps = whole.of(X, nearest.ravel())[: nearest.size].reshape(*nearest.shape, -1)
    gaps -= gaps[:, :1].copy()
    z = _listed_distances(X, sample.rows, nearest)
    n_lists = count_lists(n, k)
    n_pairs = TYPICAL_VISITS * n / n_lists

    def seconds(n_axes: int, length: int) -> float:
        floats = n_axes * (2 * n_lists + (3 * d if n_axes < d else 0))
        scanning = _query_seconds(settings, n_axes, d, TYPICAL_VISITS, n_pairs, length)
        return settings.ivf_float * floats + scanning

    costs = {d: seconds(d, k)}
    for count in counts:
        order = np.einsum("ijk,ijk->ij", gaps[..., :count], gaps[..., :count]).argsort(axis=1)
        length = _shortest_length(np.take_along_axis(z, order, axis=1), sample, target)
        # Only the truly nearest rows compete here, so a long shortlist is an underestimate.
        if 2 * length <= z.shape[1]:
            costs[count] = seconds(count, length)
    best = min(costs, key=costs.__getitem__)
    return None if best == d else plain._replace(projection=AffineMap(axes[:best], 0, 0))


def _searches(
    request: Request, lists: InvertedFile, sample: RecallSample, nearest: Array, target: Target
) -> Iterator[Search]:
    """Yield the least settings that serve the sample, and higher ones while those are fast."""
    X, k, longest = request.X, request.k + 1, nearest.shape[1]
    points = lists.of_rows(sample.rows)
    _, radii, scores = lists.shortlist(points, k, 1e-9, k)
    # The reach at which each row of the sample would visit each list.
    needed = lists.margins(scores) / np.maximum(radii, 1e-20)[:, None]
    slots = PANEL * np.diff(lists.starts)

    def seconds(reach: float, length: int) -> float:
        visits, n_axes = (needed <= reach).mean(axis=0), lists.coordinates.n_axes
        return _query_seconds(
            request.settings, n_axes, X.shape[1], visits.sum(), visits @ slots, length
        )

    crossings = np.take_along_axis(needed, lists.owners[nearest[:, :k]], axis=1)
    crossings = crossings[crossings > 0] if crossings.any() else np.zeros(1)
    reach = max(1e-3, float(np.quantile(crossings, target.crossings, method="higher")))
    affordable = (1 + FREE_SHARE) * seconds(reach, k)
    while reach < 1 and seconds(GROWTH * reach, k) <= affordable:
        reach *= GROWTH
    listed = lists.shortlist(points, k, reach, longest, sort=True)[0]
    length = _shortest_length(_listed_distances(X, sample.rows, listed), sample, target)

    while seconds(reach, length) < request.exact_seconds:
        yield IVFSearch(lists, k, reach, length, seconds(reach, length))
        if length == longest and reach > 1:
            return
        reach, length = GROWTH * reach, min(longest, math.ceil(GROWTH * length))


def _listed_distances(X: Array, rows: Array, listed: Array) -> Array:
    """Return the squared distances from X[rows[i]] to X[listed[i, j]], and infinity for −1."""
    z, indices = ranked(X, X[rows], listed, listed.shape[1])
    in_order = np.empty(z.shape)
    by_row = np.take_along_axis(z, indices.argsort(axis=1), axis=1)
    np.put_along_axis(in_order, listed.argsort(axis=1), by_row, axis=1)
    return in_order


def _shortest_length(z: Array, sample: RecallSample, target: Target) -> int:
    """Return how many of the candidates at the distances z reach the target, or else all."""
    k = sample.z.shape[1] + 1  # A row is its own first candidate.
    length = k
    while length < z.shape[1]:
        recall, ratio = sample.accuracy(np.sort(z[:, :length], axis=1)[:, 1:k])
        errors = (1 - recall) / (1 - target.recall), (ratio - 1) / (target.distance_ratio - 1)
        if max(errors) <= TUNING_SHARE:
            return length
        length += 1 + length // 16
    return z.shape[1]


def _query_seconds(
    settings: SearchSettings, n_axes: int, d: int, n_visits: float, n_pairs: float, length: int
) -> float:
    """Predict the time of scanning and ranking for one query on one core."""
    scanning = n_pairs * (settings.ivf_pair + settings.ivf_byte * n_axes)
    scanning += n_visits * n_axes * settings.ivf_visit
    return float(scanning + length * (settings.ivf_keeping + settings.ivf_ranking * d))
