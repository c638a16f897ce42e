"""What the methods for many dimensions share: each point draws partners of its own.

A method proposes partners with known chances. Their true weights then give an estimate of the
point's degree, and thin the proposals to the density wanted. The work is O(n density d).
"""

import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from ....utils.jit import inline, jit
from ....utils.parallel import run_all, slices
from ....utils.typing import Array
from .._kernel_table import SMALLEST_WEIGHT
from ..cloud import Cloud
from ..edges import Edges, Sampler, task_seeds

# propose(rows, partners, chances, rng) fills a row of partners, and of their expected counts,
# for each point order[rows]. Unused places keep the partner -1.
Proposer = Callable[[Array, Array, Array, np.random.Generator], None]

# Proposals for each edge that is kept.
_PROPOSALS = 3.0
# The share of proposals spread evenly over a point's runs, in case their estimates mislead.
_EVEN_SHARE = 0.3
# One draw may stand for this share of a point's degree, over the density: several times what a
# draw should. More is a near point that was taken for a far one, whose luck would swamp the rest.
_LARGEST_DRAW = 1.5
_CLIP_PASSES = 3
# A partner that is not certain may be drawn twice, so it stays as uncertain as this chance is.
_REPEATABLE = 0.5
_TASK_PROPOSALS = 1 << 16
# Each list of runs may round its count up; no method has more lists than this.
_ROUNDING_ROOM = 8


class PartnerSampler(Sampler):
    """A subclass sets `order`, in which points are visited, and `neighbors`, always proposed."""

    order: Array
    neighbors: Array

    def __init__(self, cloud: Cloud, density: float, rng: np.random.Generator) -> None:
        super().__init__(cloud, density, rng)
        self.effort = _PROPOSALS * density

    @abstractmethod
    def proposer(self, labels: Array) -> Proposer:
        """Proposes partners that are outside a point's group, where that is easy to see."""

    def draw(
        self, labels: Array, wanted: Array, density: float, rng: np.random.Generator
    ) -> tuple[Edges, Array]:
        propose, width = self.proposer(labels), int(self.effort) + _ROUNDING_ROOM
        rows = np.flatnonzero(wanted[labels[self.order]])
        parts = slices(len(rows), max(1, _TASK_PROPOSALS // width))
        singletons = len(wanted) == len(labels)
        # A group's cut may rightly rest on a few draws from each of its points.
        totals, clip_passes = np.zeros(len(labels)), _CLIP_PASSES * singletons

        def draw_task(task: tuple[slice, int]) -> Edges:
            own, random = rows[task[0]], np.random.default_rng(task[1])
            partners = np.full((len(own), width), -1, np.int32)
            chances = np.empty(partners.shape)
            propose(own, partners, chances, random)
            i, j, chance = _list_pairs(self.order[own], partners, chances, self.neighbors, labels)
            weight = self.cloud.weights(i, j) / chance
            kept = _thin_rows(
                i,
                weight,
                chance,
                self.density,
                _LARGEST_DRAW / self.density,
                clip_passes,
                totals,
                random,
            )
            i, j, weight, chance = i[kept], j[kept], weight[kept], chance[kept]
            return Edges(i, j, weight, chance, weight)

        def share_out(edges: Edges) -> Edges:
            """Both ends may draw an edge. It falls mostly to the one with the lighter cut."""
            own, other = (np.maximum(cuts[labels[end]], SMALLEST_WEIGHT) for end in edges[:2])
            other[other == SMALLEST_WEIGHT] = np.inf
            leverage = 2 * edges.weight / np.minimum(own, other)
            with np.errstate(over="ignore"):
                share = 1 / (1 + own / other)
            return edges._replace(weight=edges.weight * share, leverage=leverage * share)

        n_threads = self.cloud.n_threads
        batches = run_all(draw_task, zip(parts, task_seeds(rng, len(parts))), n_threads)
        cuts = np.bincount(labels, totals, len(wanted))
        edges = Edges.join(run_all(share_out, batches, n_threads))
        return edges if singletons else edges.thinned(density / 2 * edges.leverage, rng), cuts


def running_total(values: Array) -> Array:
    """Sums of the first 0, 1, ... of positive `values`, each visibly above the one before."""
    least = values.sum() * 1e-14 or 1.0
    return np.concatenate([[0], np.cumsum(np.maximum(values, least))])


@inline
def locate(total: Array, first: int, last: int, share: float) -> int:
    """The position in [first, last) at which a running total has gone `share` of its way."""
    target = total[first] + share * (total[last] - total[first])
    guess = min(first + int(share * (last - first)), last - 1)
    if total[guess] <= target < total[guess + 1]:  # Always, if the values are equal.
        return guess
    while last - first > 1:
        middle = (first + last) // 2
        first, last = (middle, last) if total[middle] <= target else (first, middle)
    return first


@inline
def run_rates(total: Array, first: int, last: int, draws: float) -> tuple[float, float]:
    """(a, b) such that a point of the run [first, last) expects a + b * (its step) of `draws`."""
    return (1.0, 0.0) if draws >= last - first else (0.0, draws / (total[last] - total[first]))


@jit
def draw_from_runs(
    runs: Array,
    draws: Array,
    count: int,
    total: Array,
    order: Array,
    effort: float,
    partners: Array,
    chances: Array,
    used: int,
    rng: np.random.Generator,
) -> int:
    """Draw at most effort + 1 partners from the runs order[runs[r, 0]:runs[r, 1]], r < count.

    `draws` holds an estimate of the kernel on each run, and is replaced by the expected number
    of draws. Within a run, points are drawn by their steps in `total`. Partners are written
    from the place `used` on, and the next free place is returned.
    """
    weight = 0.0
    for r in range(count):
        draws[r] *= total[runs[r, 1]] - total[runs[r, 0]]
        weight += draws[r]
    even = _EVEN_SHARE if 0 < weight < math.inf else 1.0
    owed = rng.random()
    for r in range(count):
        first, last = int(runs[r, 0]), int(runs[r, 1])
        draws[r] = effort * (even / count + ((1 - even) * (draws[r] / weight) if even < 1 else 0))
        size = last - first
        if draws[r] < size:
            owed += draws[r]
            size = int(owed)
            owed -= size
        if size == 0:
            continue
        certain, rate = run_rates(total, first, last, draws[r])
        for k in range(size):
            p = first + k if certain else locate(total, first, last, (k + rng.random()) / size)
            partners[used], chances[used] = order[p], certain + rate * (total[p + 1] - total[p])
            used += 1
    return used


@jit
def _list_pairs(
    rows: Array, partners: Array, chances: Array, neighbors: Array, labels: Array
) -> tuple[Array, Array, Array]:
    """Each row's neighbours, then its other partners, leaving out those of its own group."""
    room = len(rows) * (neighbors.shape[1] + partners.shape[1])
    i, j, chance = np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room)
    used = 0
    for r in range(len(rows)):
        row = rows[r]
        for k in range(neighbors.shape[1]):
            i[used], j[used], chance[used] = row, neighbors[row, k], 1.0
            used += labels[neighbors[row, k]] != labels[row]
        for c in range(partners.shape[1]):
            partner, listed = partners[r, c], False
            if partner >= 0 and labels[partner] != labels[row]:
                for k in range(neighbors.shape[1]):
                    listed |= neighbors[row, k] == partner
                i[used], j[used], chance[used] = row, partner, chances[r, c]
                used += not listed
    return i[:used], j[:used], chance[:used]


@jit
def _thin_rows(
    i: Array,
    weight: Array,
    chance: Array,
    density: float,
    limit: float,
    clip_passes: int,
    totals: Array,
    rng: np.random.Generator,
) -> Array:
    """Sum each row into `totals`; choose `density` of its edges by weight, and reweight them."""
    kept, used, first = np.empty(len(i), np.int64), 0, 0
    while first < len(i):
        last, total = first, 0.0
        while last < len(i) and i[last] == i[first]:
            total += weight[last]
            last += 1
        for _ in range(clip_passes):
            largest, total = limit * total, 0.0
            for e in range(first, last):
                if weight[e] > largest and chance[e] < 1:
                    true = weight[e] * chance[e]
                    weight[e] = max(largest, true)
                    chance[e] = true / weight[e]
                total += weight[e]
        totals[i[first]] = total
        owed = rng.random()
        for e in range(first, last if total > 0 else first):
            if chance[e] != 1:
                chance[e] = min(chance[e], _REPEATABLE)
            share = min(density * (weight[e] / total), 1.0)
            owed += share
            if owed >= 1:
                owed -= 1
                weight[e] /= share
                chance[e] *= share
                kept[used] = e
                used += 1
        first = last
    return kept[:used]
