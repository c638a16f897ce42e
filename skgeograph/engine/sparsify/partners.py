"""What the methods for many dimensions share: each point draws partners of its own.

A method proposes partners with known chances. Their true weights then give an estimate of the
point's degree, and thin the proposals to the density wanted. The work is O(n density d).
"""

import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from ..._jit import jit
from ..._threads import run_all, slices
from ..._typing import Array
from ..geometry.profile_table import SMALLEST_WEIGHT
from .cloud import Cloud
from .edges import Edges, Sampler, task_seeds

# propose(rows, partners, chances, rng) fills a row of partners, and of their expected counts,
# for each point order[rows]. Unused places keep the partner -1.
Proposer = Callable[[Array, Array, Array, np.random.Generator], None]

# Proposals for each edge that is kept.
_PROPOSALS = 3.0
# The share of proposals spread evenly over a point's runs, in case their estimates mislead.
_EVEN_SHARE = 0.3
# One draw may stand for this share of the rest of a point's degree. More is a near point that
# was taken for a far one, and its luck would swamp the point.
_LARGEST_DRAW = 0.5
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

    def draw(self, labels: Array, wanted: Array, rng: np.random.Generator) -> tuple[Edges, Array]:
        propose, width = self.proposer(labels), int(self.effort) + _ROUNDING_ROOM
        rows = np.flatnonzero(wanted[labels[self.order]])
        parts = slices(len(rows), max(1, _TASK_PROPOSALS // width))
        singletons = len(wanted) == len(labels)
        totals = np.zeros(len(labels))

        def draw_task(task: tuple[slice, int]) -> Edges:
            own, random = rows[task[0]], np.random.default_rng(task[1])
            partners = np.full((len(own), width), -1, np.int32)
            chances = np.empty(partners.shape)
            propose(own, partners, chances, random)
            i, j, chance = _list_pairs(self.order[own], partners, chances, self.neighbors, labels)
            weight = self.cloud.weights(i, j) / chance
            kept = _thin_rows(i, weight, chance, self.density, singletons, totals, random)
            i, j, weight, chance = i[kept], j[kept], weight[kept], chance[kept]
            return Edges(i, j, weight, chance, weight)

        def share_out(edges: Edges) -> Edges:
            """Both ends may draw an edge. It falls mostly to the one with the lighter cut."""
            own, other = (np.maximum(cuts[labels[end]], SMALLEST_WEIGHT) for end in edges[:2])
            other[other == SMALLEST_WEIGHT] = np.inf
            leverage = edges.weight / own
            with np.errstate(over="ignore"):
                share = 1 / (1 + own / other)
            return edges._replace(weight=edges.weight * share, leverage=leverage)

        n_threads = self.cloud.n_threads
        batches = run_all(draw_task, zip(parts, task_seeds(rng, len(parts))), n_threads)
        cuts = np.bincount(labels, totals, len(wanted))
        edges = Edges.join(run_all(share_out, batches, n_threads))
        return edges if singletons else edges.thinned(self.density * edges.leverage, rng), cuts


def running_total(values: Array) -> Array:
    """Sums of the first 0, 1, ... of positive `values`, each visibly above the one before."""
    least = values.sum() * 1e-14 or 1.0
    return np.concatenate([[0], np.cumsum(np.maximum(values, least))])


@jit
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


@jit
def run_chance(total: Array, first: int, last: int, draws: float, position: int) -> float:
    """How often `draws` draws from the run [first, last) are expected to give `position`."""
    if draws >= last - first:
        return 1.0
    return draws * (total[position + 1] - total[position]) / (total[last] - total[first])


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
    rng: np.random.Generator,
) -> int:
    """Draw at most effort + 1 partners from the runs order[runs[r, 0]:runs[r, 1]], r < count.

    `draws` holds an estimate of the kernel on each run, and is replaced by the expected number
    of draws. Within a run, points are drawn by their steps in `total`. Returns the number drawn.
    """
    weight = 0.0
    for r in range(count):
        draws[r] *= total[runs[r, 1]] - total[runs[r, 0]]
        weight += draws[r]
    even = _EVEN_SHARE if 0 < weight < math.inf else 1.0
    used, owed = 0, rng.random()
    for r in range(count):
        first, last = np.int64(runs[r, 0]), np.int64(runs[r, 1])
        draws[r] = effort * (even / count + ((1 - even) * (draws[r] / weight) if even < 1 else 0))
        whole = draws[r] >= last - first
        if whole:
            size = last - first
        else:
            owed += draws[r]
            size = int(owed)
            owed -= size
        for k in range(size):
            position = first + k if whole else locate(total, first, last, (k + rng.random()) / size)
            partners[used] = order[position]
            chances[used] = run_chance(total, first, last, draws[r], position)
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
    clip: bool,
    totals: Array,
    rng: np.random.Generator,
) -> Array:
    """Sum each row into `totals`; choose `density` of its edges by weight, and reweight them."""
    kept, used, first = np.empty(len(i), np.int64), 0, 0
    while first < len(i):
        last, top, rest = first + 1, first, 0.0
        while last < len(i) and i[last] == i[first]:
            rest += min(weight[last], weight[top])
            if weight[last] > weight[top]:
                top = last
            last += 1
        if clip and chance[top] < 1 and weight[top] > _LARGEST_DRAW * rest:
            clipped = max(_LARGEST_DRAW * rest, weight[top] * chance[top])
            chance[top] *= weight[top] / clipped
            weight[top] = clipped
        total = totals[i[first]] = rest + weight[top]
        owed = rng.random()
        for e in range(first, last if total > 0 else first):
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
