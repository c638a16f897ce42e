"""The `inner_product` method, for kernels of the inner product or of the angle.

After section 7 of Alman, Chu, Schild and Song (2020). Points fall into clusters of like direction,
whose longest members get buckets of their own. Half of a point's partners come from these
buckets, by length. The other half come through the l1 bound |<x,y>| <= sum_k |x_k| |y_k|, which
finds the few partners of a sparse row. The work is O(density nnz(X)).
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ....utils.jit import jit
from ....utils.pairwise import squared_norms
from ....utils.parallel import run_all, slices
from ....utils.typing import Array, Points
from ..cloud import Cloud
from ._proposals import PartnerSampler, Proposer, draw_from_runs, locate, run_rates, running_total

# Seeds are added until all points are within this of one (as 1 - cosine), or this many seeds in
# a row have had no such point, up to a limit.
_CLOSE = 0.3
_BARREN_SEEDS = 16
_MOST_CLUSTERS = 256
# Members from which a point's mean kernel value on a cluster is estimated.
_WITNESSES = 4
# A point above this share of its bucket would mostly draw itself, so it gets its own bucket.
_DOMINANT = 1 / 8
_MOST_DOMINANT = 16
_TASK_ROWS = 16384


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
        self.coordinates = _coordinates(cloud)
        self.witnesses = self._choose_witnesses(rng)

    def _likeness(self, X: Points, chosen: Array) -> Array:
        """|K(x, y)| for each row x and each chosen point y, over the length of y."""
        block = np.abs(self.cloud.kernel.block(X, self.cloud.X[chosen]))
        return np.nan_to_num(block * self.inverse_lengths[chosen])

    def _cluster(self, rng: np.random.Generator) -> Array:
        """Give each point the seed with which its cosine, in the kernel's space, is largest."""
        cloud, n = self.cloud, self.cloud.n_points
        parts = [cloud.X[rows] for rows in slices(n, _TASK_ROWS)]
        gaps, clusters = 1.0 * (self.inverse_lengths > 0), np.zeros(n, np.int64)
        fertile = 0
        for cluster in range(_MOST_CLUSTERS):
            open_points = np.flatnonzero(gaps > _CLOSE)
            if not len(open_points) or cluster - fertile > _BARREN_SEEDS:
                break
            likeness = partial(self._likeness, chosen=rng.choice(open_points, 1))
            column = np.concatenate(run_all(likeness, parts, cloud.n_threads))[:, 0]
            gap = 1 - column * self.inverse_lengths
            clusters[gap < gaps] = cluster
            gaps = np.minimum(gaps, gap)
            if np.count_nonzero(gaps[open_points] <= _CLOSE) > 1:
                fertile = cluster
        return np.unique(clusters, return_inverse=True)[1]

    def _choose_witnesses(self, rng: np.random.Generator) -> Array:
        """Members of each cluster, drawn as partners are."""
        order, _, total, bounds, clusters, _ = self.buckets
        ends = bounds[np.searchsorted(clusters, np.arange(clusters[-1] + 2))]
        shares = (np.arange(_WITNESSES) + rng.random(_WITNESSES)) / _WITNESSES
        targets = total[ends[:-1], None] + np.diff(total[ends])[:, None] * shares
        return order[np.searchsorted(total[:-1], targets.ravel(), "right") - 1]

    def proposer(self, labels: Array) -> Proposer:
        ordered, starts = labels[self.order], self.buckets.bounds[:-1]
        least, most = np.minimum.reduceat(ordered, starts), np.maximum.reduceat(ordered, starts)
        known = self.buckets, self.coordinates, np.where(least == most, least, -1), labels

        def propose(rows: Array, partners: Array, chances: Array, rng: np.random.Generator) -> None:
            rows = self.order[rows]
            likeness = self._likeness(self.cloud.X[rows], self.witnesses)
            # Witnesses from a point's own group say nothing of the edges that leave it.
            likeness *= labels[rows, None] != labels[self.witnesses]
            means = likeness.reshape(len(rows), -1, _WITNESSES).mean(axis=2)
            _propose(*known, means, self.effort / 2, rows, partners, chances, rng)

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
        dominant = head[total[head + 1] - total[head] > _DOMINANT * (total[last] - total[head])]
        starts.extend(range(first, dominant.max(initial=first - 1) + 2))
    bounds = np.array([*starts, len(order)])
    of_point = np.searchsorted(bounds, position, "right") - 1
    return _Buckets(order, position, total, bounds, clusters[order[starts]], of_point)


def _coordinates(cloud: Cloud) -> _Coordinates:
    rows, masses = abs(sp.csr_array(cloud.X, copy=True)), cloud.point_masses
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
    rows: Array,
    partners: Array,
    chances: Array,
    rng: np.random.Generator,
) -> None:
    n_buckets, n_draws = len(bucket_labels), int(effort)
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
