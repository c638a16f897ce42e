"""The `inner_product` method, for kernels of the inner product or of the angle.

Points are clustered about pivots of like direction. Such a cluster is nearly a clique, so its
effective-resistance diameter is low. Each point estimates its total weight to every cluster, and
proposes partners there in proportion to that total and to their lengths. The estimate comes from a
few members, and for |<x,y>| also from a Cauchy sketch, which sees a heavy member that they miss.

Where rows have different supports, half of the proposals follow the bound
|<x,y>| <= sum_k |x_k| |y_k| instead, which finds the few partners of a sparse row.
With c clusters, at most about 2d, the work is O((density + c) nnz(X)).

References
----------
Alman, Chu, Schild and Song, "Algorithms and hardness for linear algebra on geometric graphs"
(2020), section 7.
Indyk, "Stable distributions, pseudorandom generators, embeddings, and data stream computation"
(2006).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ....utils.jit import jit
from ....utils.pairwise import squared_norms, unit_rows
from ....utils.parallel import run_all, slices
from ....utils.typing import Array, Points
from ..cloud import Cloud
from ._proposals import PartnerSampler, Proposer, draw_from_runs, locate, run_rates, running_total

# A point with this cosine to a pivot needs no other.
_CLOSE = 0.7
# Pivots are added in growing rounds. A round helps if it doubles some other point's best cosine
# and takes it above _RELATED. The first full round that does not is the last.
_FIRST_ROUND, _FULL_ROUND = 4, 32
_RELATED = 0.2
# The most clusters. In sparse rows, shared coordinates reveal what further pivots would.
_MAX_CLUSTERS, _MAX_SPARSE_CLUSTERS = 2048, 128
# Members from which a point's mean kernel value on a cluster is estimated.
_WITNESSES = 4
# A sketch of three rows is rough, so it overrules the witnesses only by more than this factor.
_SKETCH_MARGIN = 4.0
# If each row's absolute values have this mean cosine to the others', coordinates tell nothing.
_SAME_SUPPORT = 0.3
# A point above this fraction of its bucket, and twice as long as the rest on average, would
# mostly draw itself. It gets a bucket of its own.
_DOMINANT = 1 / 8
_MOST_DOMINANT = 16
_TASK_ROWS, _MEANS_TASK_ROWS = 4096, 512
# Every draw needs the points' means on the clusters. Up to this many (128 MB) are kept for all.
_MAX_KEPT_MEANS = 1 << 24


class _Buckets(NamedTuple):
    """Bucket b is order[bounds[b]:bounds[b + 1]], a part of the cluster clusters[b]."""

    order: Array
    position: Array
    total: Array
    bounds: Array
    clusters: Array
    of_point: Array


class _Coordinates(NamedTuple):
    """|X| by rows; and by columns, as a running total of mass times share of the column."""

    row_start: Array
    row_columns: Array
    row_values: Array
    column_start: Array
    column_rows: Array
    column_total: Array
    column_sums: Array
    masses: Array


class InnerProductSampler(PartnerSampler):
    """For |<x,y>|, and for other such kernels on points where they are not negative."""

    @staticmethod
    def unsupported_reason(cloud: Cloud) -> str | None:
        if cloud.kernel.facts.argument == "distance":
            return (
                f"{cloud.kernel!r} is a function of distance, not of the inner product; use "
                "method='wspd' in few dimensions, and 'jl' or 'neighbors' in many."
            )
        return None

    def __init__(self, cloud: Cloud, density: float, rng: np.random.Generator) -> None:
        super().__init__(cloud, density, rng)
        lengths = _lengths(cloud)
        self.inverse_lengths = 1 / np.where(lengths > 0, lengths, np.inf)
        self.buckets = _buckets(self._cluster(rng), lengths * cloud.point_masses)
        self.order = self.buckets.order
        self.neighbors = np.empty((cloud.n_points, 0), np.int32)
        self.by_coordinates = _supports_differ(cloud.X)
        self.coordinates = _coordinates(cloud, self.by_coordinates)
        witnesses = self._choose_witnesses(rng)
        self.witnesses = cloud.X[witnesses], self.inverse_lengths[witnesses]
        self.sketches = self._cauchy_sketches(rng)
        self.means = None
        if cloud.n_points * len(witnesses) <= _WITNESSES * _MAX_KEPT_MEANS:
            parts = slices(cloud.n_points, _MEANS_TASK_ROWS)
            self.means = np.vstack(run_all(self._estimate_means, parts, cloud.n_threads))

    def _likeness(self, X: Points, chosen: Points, inverse_lengths: Array) -> Array:
        """|K(x, y)| for each row x and each chosen point y, over the length of y."""
        block = np.abs(self.cloud.kernel.block(X, chosen))
        block *= inverse_lengths
        return block if np.isfinite(block.sum()) else np.nan_to_num(block)

    def _cosines(self, rows: Array | slice, pivots: Array) -> Array:
        """Absolute cosines in the kernel's feature space, of shape (rows, pivots)."""
        X, inverse = self.cloud.X, self.inverse_lengths
        return self._likeness(X[rows], X[pivots], inverse[pivots]) * inverse[rows, None]

    def _cluster(self, rng: np.random.Generator) -> Array:
        """Give each point the pivot with which its cosine is largest."""
        cloud, n = self.cloud, self.cloud.n_points
        limit = _MAX_SPARSE_CLUSTERS if sp.issparse(cloud.X) else _MAX_CLUSTERS
        limit = min(limit, 2 * cloud.X.shape[1] + _FULL_ROUND)
        best, clusters = 1.0 * (self.inverse_lengths == 0), np.zeros(n, np.int64)
        n_pivots, size = 0, _FIRST_ROUND
        while n_pivots < limit and (best < _CLOSE).any():
            # The points that are least like any pivot are the likeliest to become one.
            uncovered = np.flatnonzero(best < _CLOSE)
            keys = (best[uncovered] + 1e-9) ** 2 * rng.exponential(size=len(uncovered))
            pivots = uncovered[np.argsort(keys)[:size]]
            pivots = pivots[~np.triu(self._cosines(pivots, pivots) >= _CLOSE, 1).any(axis=0)]

            def nearest(rows: slice, pivots: Array = pivots) -> Array:
                cosines = self._cosines(rows, pivots)
                return np.array([cosines.argmax(axis=1), cosines.max(axis=1)])

            which, cosine = np.hstack(run_all(nearest, slices(n, _TASK_ROWS), cloud.n_threads))
            helped = cosine > np.maximum(2 * best, _RELATED)
            helped[pivots] = False
            clusters = np.where(cosine > best, n_pivots + which.astype(np.int64), clusters)
            best = np.maximum(best, cosine)
            best[pivots] = 1
            n_pivots += len(pivots)
            if size == _FULL_ROUND and not helped.any():
                break
            size = min(2 * size, _FULL_ROUND)
        return np.unique(clusters, return_inverse=True)[1]

    def _cauchy_sketches(self, rng: np.random.Generator) -> Array | None:
        """Three sums of each cluster's points with Cauchy coefficients, (3 n_clusters, d).

        The inner product of x with such a sum is a Cauchy variable whose scale is the mean of
        |<x, y>| / |y| over the cluster. There are none for other kernels, or for sparse rows.
        """
        cloud, buckets = self.cloud, self.buckets
        if not cloud.kernel.facts.absolute or sp.issparse(cloud.X):
            return None
        clusters = buckets.clusters[buckets.of_point]
        totals = np.bincount(clusters, np.diff(buckets.total)[buckets.position])
        scales, columns = cloud.point_masses / totals[clusters], np.arange(len(clusters) + 1)
        draws = scales * rng.standard_cauchy((3, len(clusters)))
        return np.vstack([sp.csc_array((row, clusters, columns)) @ cloud.X for row in draws])

    def _choose_witnesses(self, rng: np.random.Generator) -> Array:
        """Members drawn as partners are: one of every cluster, then a second, and so on."""
        order, _, total, bounds, clusters, _ = self.buckets
        ends = bounds[np.searchsorted(clusters, np.arange(clusters[-1] + 2))]
        shares = (np.arange(_WITNESSES) + rng.random(_WITNESSES)) / _WITNESSES
        targets = total[ends[:-1]] + np.diff(total[ends]) * shares[:, None]
        return order[np.searchsorted(total[:-1], targets.ravel(), "right") - 1]

    def _estimate_means(self, rows: Array | slice) -> Array:
        """Each row's mean of |K(x, y)| / |y| over each cluster, as (n_rows, n_clusters)."""
        X = self.cloud.X[rows]
        means = self._likeness(X, *self.witnesses).reshape(X.shape[0], _WITNESSES, -1).mean(axis=1)
        if self.sketches is None:
            return means
        a, b, c = np.split(np.abs(X @ self.sketches.T), 3, axis=1)
        medians = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))
        return np.maximum(means, medians / _SKETCH_MARGIN)

    def proposer(self, labels: Array) -> Proposer:
        ordered, starts = labels[self.order], self.buckets.bounds[:-1]
        least, most = np.minimum.reduceat(ordered, starts), np.maximum.reduceat(ordered, starts)
        known = self.buckets, self.coordinates, np.where(least == most, least, -1), labels
        n_draws = int(self.effort / 2) if self.by_coordinates else 0

        def propose(rows: Array, partners: Array, chances: Array, rng: np.random.Generator) -> None:
            rows = self.order[rows]
            means = self._estimate_means(rows) if self.means is None else self.means[rows]
            _propose(*known, means, self.effort - n_draws, n_draws, rows, partners, chances, rng)

        return propose


def _lengths(cloud: Cloud) -> Array:
    """Numbers a with |K(x_i, x_j)| <= a_i a_j, by the Cauchy-Schwarz inequality."""
    facts = cloud.kernel.facts
    if facts.argument == "inner" and facts.coefficients is not None:
        with np.errstate(over="ignore"):
            squares = np.polyval(np.abs(facts.coefficients[::-1]), squared_norms(cloud.X))
    else:
        squares = np.abs(cloud.kernel.diagonal(cloud.X))
    return np.sqrt(np.nan_to_num(squares))


def _buckets(clusters: Array, appeal: Array) -> _Buckets:
    order = np.lexsort((-appeal, clusters)).astype(np.int32)
    total, position = running_total(appeal[order]), np.argsort(order)
    ends = np.concatenate([[0], np.cumsum(np.bincount(clusters))])
    starts: list[int] = []
    for first, last in zip(ends[:-1], ends[1:]):
        head = np.arange(first, min(first + _MOST_DOMINANT, last - 1))
        fraction = (total[head + 1] - total[head]) / (total[last] - total[head])
        dominant = head[fraction > np.maximum(_DOMINANT, 2 / (last - head + 1))]
        starts.extend(range(first, dominant.max(initial=first - 1) + 2))
    bounds = np.array([*starts, len(order)])
    of_point = np.searchsorted(bounds, position, "right") - 1
    return _Buckets(order, position, total, bounds, clusters[order[starts]], of_point)


def _supports_differ(X: Points) -> bool:
    """Whether some row shares little of its weight with the coordinates of the others."""
    if sp.issparse(X):
        return True
    sizes = np.abs(unit_rows(X)[0])
    return bool((sizes @ sizes.mean(axis=0)).min() < _SAME_SUPPORT)


def _coordinates(cloud: Cloud, used: bool) -> _Coordinates:
    """The index of coordinates, which is left empty unless it is `used`."""
    rows = abs(sp.csr_array(cloud.X, copy=True)) if used else sp.csr_array(cloud.X.shape)
    masses = cloud.point_masses
    rows.eliminate_zeros()
    if cloud.kernel.facts.argument == "angle":
        norms = np.sqrt(squared_norms(rows))
        masses = masses * np.where(norms > 0, norms, 1) ** (cloud.kernel.facts.norm_power - 1.0)
    columns, sums = rows.tocsc(), masses @ rows
    shares = columns.data * masses[columns.indices] / np.repeat(sums, np.diff(columns.indptr))
    return _Coordinates(
        rows.indptr.astype(np.int64),
        rows.indices.astype(np.int32),
        rows.data,
        columns.indptr.astype(np.int64),
        columns.indices.astype(np.int32),
        np.concatenate([[0], np.cumsum(shares)]),
        sums,
        masses,
    )


@jit
def _draw_by_coordinates(
    X: _Coordinates, row: int, draws: int, dense: Array, partners: Array, rng: np.random.Generator
) -> float:
    """Draw j in proportion to masses[j] <|x_row|, |x_j|>, and return the sum of that over j."""
    weight = 0.0
    for e in range(X.row_start[row], X.row_start[row + 1]):
        dense[X.row_columns[e]] = X.row_values[e]
        weight += X.row_values[e] * X.column_sums[X.row_columns[e]]
    used, owed = 0, rng.random()
    for e in range(X.row_start[row], X.row_start[row + 1] if weight > 0 else 0):
        column = X.row_columns[e]
        owed += draws * (X.row_values[e] * X.column_sums[column] / weight)
        while owed >= 1 and used < draws:
            first, last = X.column_start[column], X.column_start[column + 1]
            partners[used] = X.column_rows[locate(X.column_total, first, last, rng.random())]
            used += 1
            owed -= 1
    return weight


@jit
def _propose(
    buckets: _Buckets,
    X: _Coordinates,
    bucket_labels: Array,
    labels: Array,
    means: Array,
    effort: float,
    n_draws: int,
    rows: Array,
    partners: Array,
    chances: Array,
    rng: np.random.Generator,
) -> None:
    """Fill `partners` and `chances`, both (len(rows), width), for each of `rows`.

    About `effort` partners come from buckets, steered by `means`, (len(rows), n_clusters), and
    `n_draws` through coordinates. `bucket_labels` is -1 for a bucket that spans several groups.
    """
    n_buckets = len(bucket_labels)
    order, total, bounds = buckets.order, buckets.total, buckets.bounds
    runs, draws = np.empty((n_buckets, 2), np.int32), np.empty(n_buckets)
    run_of, dense = np.empty(n_buckets, np.int64), np.zeros(len(X.column_sums))
    for r in range(len(rows)):
        row, count = np.int64(rows[r]), np.int64(0)
        for b in range(n_buckets):
            run_of[b] = -1
            if bucket_labels[b] != labels[row]:
                runs[count, 0], runs[count, 1] = bounds[b], bounds[b + 1]
                run_of[b], draws[count] = count, means[r, buckets.clusters[b]]
                count += 1
        used = draw_from_runs(
            runs, draws, count, total, order, effort, partners[r], chances[r], np.int64(0), rng
        )
        weight = _draw_by_coordinates(X, row, n_draws, dense, partners[r, used:], rng)
        # Either way may have proposed a partner, so its chance is the sum of the two.
        for c in range(used + n_draws):
            j = partners[r, c]
            if j < 0 or labels[j] == labels[row]:
                continue
            b, p, overlap = buckets.of_point[j], buckets.position[j], 0.0
            certain, rate = run_rates(total, bounds[b], bounds[b + 1], draws[run_of[b]])
            if certain:
                if c >= used:  # Its bucket has listed it already.
                    partners[r, c] = -1
                continue
            for e in range(X.row_start[j], X.row_start[j + 1]):
                overlap += dense[X.row_columns[e]] * X.row_values[e]
            chances[r, c] = rate * (total[p + 1] - total[p])
            if overlap > 0:
                chances[r, c] += n_draws * X.masses[j] * overlap / weight
        for e in range(X.row_start[row], X.row_start[row + 1]):
            dense[X.row_columns[e]] = 0
