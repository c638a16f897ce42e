"""Approximate neighbours under any named metric: each row's Euclidean neighbours, ranked by it.

The Euclidean search runs on the metric's *proxy* of the rows. A sample shows how long the
shortlists must be, or that none of a bearable length holds the true neighbours.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ...utils.columns import fold_columns, used_columns
from ...utils.typing import Array, Points
from ._distances import CoordinateDistances, Distances, euclidean_points
from ._recall import TUNED_RECALL, RecallSample, first_accurate, required_recall
from ._request import Request
from ._search import Search, SearchReport
from ._topk import Neighbors

# The lengths of shortlist that are tried, as multiples of the number of neighbours.
_FACTORS = (1.5, 2, 3, 4, 6, 9, 14)
# In the rough mode, the recall that a shortlist would have if the Euclidean search missed nothing.
_ROUGH_TUNED_RECALL = 0.9
# A shortlist is tuned for at least this many neighbours, and holds at most this share of the rows.
_LEAST_NEIGHBORS = 10
_MAX_SHARE = 0.05
# New rows may be unlike the sample, so their shortlists are this many times longer than it needs.
_NEW_ROW_FACTOR = 2


class ShortlistSearch(Search):
    """Rank `factor` times k of the neighbours that a Euclidean search finds among the proxies.

    `used` are the columns of the proxies that the Euclidean search has, or None for all.
    """

    def __init__(
        self, request: Request, euclidean: Search, used: Array | None, factor: float
    ) -> None:
        self.X = request.X
        self._distances: Distances = request.distances
        self._euclidean = euclidean
        self._used = used
        self._factor = factor
        length, method = _length(factor, request.k), euclidean.report.method
        self.row_seconds = length * request.distances.listed_seconds
        reason = (
            f"The {length} Euclidean neighbours that the {method!r} search finds for a row hold "
            f"its nearest under the metric {request.distances.name!r}."
        )
        self.report = SearchReport(f"shortlist:{method}", None, reason)

    @property
    def order(self) -> Array:
        return self._euclidean.order

    def task_rows(self, k: int) -> int:
        return min(super().task_rows(k), self._euclidean.task_rows(_length(self._factor, k)))

    def nearest(self, queries: Points, k: int) -> Neighbors:
        proxies = euclidean_points(fold_columns(self._distances.proxy(queries), self._used))
        listed = self._euclidean.nearest(proxies, min(self.X.shape[0], _length(self._factor, k)))
        return self._distances.nearest_listed(queries, listed[1], k)

    def nearest_to_rows(self, rows: Array, k: int) -> Neighbors:
        # Each row lists itself, beside its k - 1 neighbours.
        length = min(self.X.shape[0], _length(self._factor, k - 1) + 1)
        listed = self._euclidean.nearest_to_rows(rows, length)
        return self._distances.nearest_listed(self.X[rows], listed[1], k)


def shortlist_search(request: Request, choose: Callable[[Request], Search]) -> Search | None:
    """The shortest shortlist that is accurate enough, or None. `choose` gives Euclidean ones."""
    if request.is_euclidean or not request.is_slow(request.settings.shortlist_setup):
        return None
    tuned = replace(request, k=_LEAST_NEIGHBORS) if request.for_new_rows else request
    factors = [f for f in _FACTORS if _length(f, tuned.k) <= _MAX_SHARE * request.X.shape[0]]
    proxy = request.distances.proxy(request.X) if factors else None
    if proxy is None:
        return None
    used = used_columns(proxy)
    proxy = euclidean_points(fold_columns(proxy, used))
    proxies = CoordinateDistances(proxy, "euclidean", request.settings)
    euclidean = replace(request, distances=proxies, rng=np.random.default_rng(0))
    sample = RecallSample.draw(tuned)

    def searches() -> Iterator[Search]:
        if request.for_new_rows:
            index = choose(euclidean)
            for factor in _sufficient(factors, tuned, index, sample):
                yield ShortlistSearch(tuned, index, used, _NEW_ROW_FACTOR * factor)
            return
        # The Euclidean search may be approximate too, so a second, longer list may be needed.
        for factor in _sufficient(factors, tuned, euclidean.exact, sample)[:3:2]:
            longer = replace(euclidean, k=_length(factor, request.k), rng=request.rng)
            yield ShortlistSearch(request, choose(longer), used, factor)

    return first_accurate(searches(), sample, request, required_recall(request))


def _length(factor: float, k: int) -> int:
    return int(factor * max(k, _LEAST_NEIGHBORS))


def _sufficient(
    factors: list[float], request: Request, euclidean: Search, sample: RecallSample
) -> list[float]:
    """The factors whose shortlists hold the sample's neighbours, the least first."""
    k, recall = request.k, _ROUGH_TUNED_RECALL if request.rough else TUNED_RECALL
    listed = euclidean.of_rows(sample.rows, _length(factors[-1], k), request.n_threads)[1]
    z = np.square(request.distances.to_listed(request.X[sample.rows], listed))
    return [
        f for f in factors if sample.accuracy(np.sort(z[:, : _length(f, k)])[:, :k])[0] >= recall
    ]
