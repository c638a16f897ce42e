"""The `neighbors` method: nearest neighbours for certain, and shells of farther ones by chance.

Each point descends a tree, keeping the few nodes nearest to it. The nodes that it lets go at one
level are a shell of about twice as many points as the next, so equal draws from every shell keep
the r-th neighbour with chance about k / r. Every point lies in exactly one shell, so a poor tree
adds noise and no bias. Beyond the neighbour search, the work is O(n density (log n + d)).
"""

import numpy as np

from ....utils.jit import jit_fast
from ....utils.typing import Array
from ...geometry.binary_tree import LEAF_SIZE, Tree, means_tree, squared_distance
from ...geometry.projections import centred, principal_projection
from .._kernel_table import ProfileTable, tabulate, value_at
from ..cloud import Cloud
from ._importance import appeal, pinned_neighbors
from ._proposals import PartnerSampler, Proposer, draw_from_runs, running_total

# The descent is steered by this many principal coordinates.
_COORDINATES = 32
# Nodes kept at each level, as a share of the density and within limits.
_BEAM_SHARE = 0.75
_BEAM_LIMITS = (12, 96)
# The heaviest points of a node are nearer than its average one, by about this share of its spread.
_SPREAD_SHARE = 0.5


class NeighborSampler(PartnerSampler):
    """For any distance kernel, in any dimension."""

    @staticmethod
    def unsupported_reason(cloud: Cloud) -> str | None:
        if cloud.kernel.facts.argument != "distance":
            return f"{cloud.kernel!r} is not a function of distance; use method='inner_product'."
        return None

    def __init__(self, cloud: Cloud, density: float, rng: np.random.Generator) -> None:
        super().__init__(cloud, density, rng)
        Y, lost = principal_projection(centred(cloud.X), _COORDINATES, rng, cloud.n_threads)
        self.tree, self.centres, self.spreads = means_tree(Y, rng)
        self.order = self.tree.order
        self.neighbors, radii = pinned_neighbors(cloud, density, self.order, rng)
        self.table = tabulate(cloud.kernel, np.column_stack([Y, np.sqrt(lost)]))
        self.total = running_total(appeal(cloud, rng)[self.order])
        self.lost, self.radii = lost[self.order], radii[self.order]
        self.beam = int(np.clip(_BEAM_SHARE * density, *_BEAM_LIMITS))

    def proposer(self, labels: Array) -> Proposer:
        ordered = labels[self.order]
        nodes = self.tree, self.centres, self.spreads, self.tree.common_labels(ordered)
        points = ordered, self.lost, self.radii, self.total
        settings = self.table, self.effort, self.beam, self.beam * (self.tree.height + LEAF_SIZE)
        return lambda *task: _propose(*nodes, *points, *settings, *task)


@jit_fast
def _propose(
    tree: Tree,
    centres: Array,
    spreads: Array,
    node_labels: Array,
    labels: Array,
    lost: Array,
    radii: Array,
    total: Array,
    table: ProfileTable,
    effort: float,
    beam: int,
    most_runs: int,
    rows: Array,
    partners: Array,
    chances: Array,
    rng: np.random.Generator,
) -> None:
    points, start, stop, left = tree.points, tree.start, tree.stop, tree.left
    runs, values = np.empty((most_runs, 2), np.int32), np.empty(most_runs)
    kept, nodes, scores = np.empty(beam, np.int32), np.empty(2 * beam, np.int32), np.empty(2 * beam)
    for r in range(len(rows)):
        p, n_kept, n_runs, descending = rows[r], 1, np.int64(0), True
        kept[0] = 0
        while descending:
            n_nodes, descending = 0, False
            for k in range(n_kept):
                child = left[kept[k]]
                descending |= child > 0
                for node in range(child, child + 2) if child else range(kept[k], kept[k] + 1):
                    nodes[n_nodes] = node
                    scores[n_nodes] = squared_distance(points, p, centres, node)
                    n_nodes += node_labels[node] != labels[p]
            n_kept = 0
            for k in range(n_nodes):
                node, score, rank = nodes[k], scores[k], 0
                for other in range(n_nodes):
                    rank += (scores[other] < score) | ((scores[other] == score) & (other < k))
                if rank < beam:
                    kept[n_kept] = node
                    n_kept += 1
                else:
                    z = score + _SPREAD_SHARE * spreads[node] + lost[p]
                    runs[n_runs, 0], runs[n_runs, 1] = start[node], stop[node]
                    # Points within the radius are neighbours already, and need no draws.
                    values[n_runs] = value_at(table, max(z, radii[p]))
                    n_runs += 1
        for k in range(n_kept):
            for q in range(start[kept[k]], stop[kept[k]]):
                if labels[q] != labels[p]:
                    z = squared_distance(points, p, points, q) + lost[p]
                    runs[n_runs, 0], runs[n_runs, 1] = q, q + 1
                    values[n_runs] = value_at(table, max(z, radii[p]))
                    n_runs += 1
        draw_from_runs(
            runs,
            values,
            n_runs,
            total,
            tree.order,
            effort,
            partners[r],
            chances[r],
            np.int64(0),
            rng,
        )
