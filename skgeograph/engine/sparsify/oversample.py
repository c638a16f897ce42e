"""A sample of edges that covers weak cuts as well as single points.

Sampling by degree misses the cut around a cluster that is lighter than the degrees inside it. So
each group merges with the one that it is most tied to, as in Boruvka's algorithm, and the edges
out of any such cluster are drawn afresh. There are at most log2(n) rounds and 2n groups.
"""

import numpy as np

from ...utils.jit import jit_bare
from ...utils.parallel import slices
from ...utils.typing import Array
from .edges import Cuts, Edges, Sampler

# A group is drawn again if that gives its cut more edges. Large groups are few, so they can
# afford a multiple of the density: their mean size over the first number, up to the second.
_POINTS_PER_BOOST = 4.0
_LARGEST_BOOST = 4.0
# Small groups share too few draws to tell ties apart, so they follow their heaviest edge. From
# this mean size on they follow sums, which do not lead across a thin bridge.
_SUMMING_SIZE = 8
_EDGES_PER_CALL = 1 << 23


def oversample(sampler: Sampler, rng: np.random.Generator) -> tuple[Edges, Array, list[Cuts]]:
    """Edges whose expected Laplacian is the graph's, and estimates of degrees and of weak cuts."""
    n = sampler.cloud.n_points
    labels = np.arange(n, dtype=np.int32)
    edges, degrees = sampler.draw(labels, np.ones(n, bool), sampler.density, rng)
    sample = _Sample(edges)
    weak_cuts: list[Cuts] = []
    # The lightest cut around each point that has been drawn, and whether one was empty.
    scales, closed = np.where(degrees > 0, degrees, np.inf), degrees == 0
    n_groups, targets = n, sample.survey(labels, n)[1]
    while True:
        merged, count = _merge(targets)
        if count in (1, n_groups):
            return sample.edges(), degrees, weak_cuts
        labels, n_groups = merged[labels], count
        cuts, targets = sample.survey(labels, n_groups)
        boost = min(max(n / n_groups / _POINTS_PER_BOOST, 1.0), _LARGEST_BOOST)
        weak = np.zeros(n_groups, bool)
        weak[labels[(cuts[labels] < boost * scales) & ~closed]] = True
        if weak.any():
            edges, cuts = sampler.draw(labels, weak, boost * sampler.density, rng)
            weak_cuts.append(Cuts(labels, cuts))
            finer = np.where(cuts > 0, cuts / boost, np.inf)[labels]
            sample.replace(edges, finer, scales)
            closed |= (weak & (cuts == 0))[labels]
            scales = np.minimum(scales, finer)
            targets = sample.survey(labels, n_groups)[1]
        if n >= _SUMMING_SIZE * n_groups:
            targets = sample.strongest_ties(labels)


class _Sample:
    """Batches of edges, each with the indices of those that still join two groups."""

    def __init__(self, edges: Edges) -> None:
        self.batches: list[Edges] = []
        self.crossing: list[Array] = []
        self._add(edges)

    def _add(self, edges: Edges) -> None:
        for part in slices(max(edges.size, 1), _EDGES_PER_CALL):
            self.batches.append(Edges(*(column[part] for column in edges)))
            self.crossing.append(np.arange(self.batches[-1].size, dtype=np.int32))

    def survey(self, labels: Array, n_groups: int) -> tuple[Array, Array]:
        """Each group's sampled cut, and the group at the end of its heaviest edge (or itself)."""
        cuts, heaviest = np.zeros((2, n_groups))
        self.counts = np.zeros(n_groups, np.int64)
        targets = np.arange(n_groups, dtype=np.int32)
        for k, (batch, crossing) in enumerate(zip(self.batches, self.crossing)):
            left = _survey(batch, crossing, labels, self.counts, cuts, heaviest, targets)
            self.crossing[k] = crossing[:left]
        return cuts, targets

    def strongest_ties(self, labels: Array) -> Array:
        """For each group just surveyed, the one with which it shares most weight (or itself)."""
        ends = np.cumsum(self.counts) - self.counts
        others, weights = np.empty(self.counts.sum(), np.int32), np.empty(self.counts.sum())
        for batch, crossing in zip(self.batches, self.crossing):
            _list_by_group(batch, crossing, labels, ends, others, weights)
        targets = np.arange(len(ends), dtype=np.int32)
        _strongest(ends, others, weights, np.zeros(len(ends)), targets)
        return targets

    def replace(self, edges: Edges, new_scales: Array, old_scales: Array) -> None:
        """Leave each pair to the draw that gave it the better chance: that of the lighter cut."""
        self._add(edges)
        first_new = len(self.batches) - len(slices(max(edges.size, 1), _EDGES_PER_CALL))
        for k, (batch, crossing) in enumerate(zip(self.batches, self.crossing)):
            _drop(batch, crossing, new_scales, old_scales, k < first_new)

    def edges(self) -> Edges:
        """All edges. Those that were replaced stay, with no weight."""
        return Edges.join(self.batches)


@jit_bare
def _survey(
    edges: Edges,
    crossing: Array,
    labels: Array,
    counts: Array,
    cuts: Array,
    heaviest: Array,
    targets: Array,
) -> int:
    count = 0
    for e in crossing:
        a, b, weight = labels[edges.i[e]], labels[edges.j[e]], edges.weight[e]
        if a == b or weight == 0:
            continue
        crossing[count] = e
        count += 1
        counts[a] += 1
        counts[b] += 1
        cuts[a] += weight
        cuts[b] += weight
        # True weights, because a lucky draw across a weak cut looks as heavy as any other.
        weight *= edges.chance[e]
        if weight > heaviest[a]:
            heaviest[a], targets[a] = weight, b
        if weight > heaviest[b]:
            heaviest[b], targets[b] = weight, a
    return count


@jit_bare
def _list_by_group(
    edges: Edges, crossing: Array, labels: Array, ends: Array, others: Array, weights: Array
) -> None:
    for e in crossing:
        a, b = labels[edges.i[e]], labels[edges.j[e]]
        others[ends[a]], others[ends[b]] = b, a
        weights[ends[a]] = weights[ends[b]] = edges.weight[e]
        ends[a] += 1
        ends[b] += 1


@jit_bare
def _strongest(ends: Array, others: Array, weights: Array, sums: Array, targets: Array) -> None:
    first = 0
    for group in range(len(ends)):
        for k in range(first, ends[group]):
            sums[others[k]] += weights[k]
        best = 0.0
        for k in range(first, ends[group]):
            other = others[k]
            if sums[other] > best or (sums[other] == best and other < targets[group]):
                best, targets[group] = sums[other], other
            sums[other] = 0
        first = ends[group]


@jit_bare
def _drop(edges: Edges, crossing: Array, new: Array, old: Array, where_finer: bool) -> None:
    for e in crossing:
        i, j = edges.i[e], edges.j[e]
        if (min(new[i], new[j]) < min(old[i], old[j])) == where_finer:
            edges.weight[e] = edges.leverage[e] = 0


def _merge(targets: Array) -> tuple[Array, int]:
    """Number the components of the graph in which each group points to its target."""
    own = np.arange(len(targets), dtype=np.int32)
    # Both ends of an edge break ties alike, so the only cycles are mutual pairs.
    roots = np.where((targets[targets] == own) & (own < targets), own, targets)
    for _ in range(len(targets).bit_length()):
        previous, roots = roots, roots[roots]
        if np.array_equal(previous, roots):
            break
    numbers = np.cumsum(roots == own, dtype=np.int32)
    return numbers[roots] - 1, int(numbers[-1])
