"""The `jl` method: edges drawn inside pairs of nodes of trees on random projections.

Section 6 of Alman, Chu, Schild and Song (2020), for multiplicatively Lipschitz kernels in any
dimension. The sibling nodes of a tree cover every pair of points once. One projection can part
two close points early, so there are several, combined by the balance heuristic (Veach and Guibas,
1995), and each point's nearest neighbours are always proposed. Beyond their search, the work is
O(n (log n + density) d).
"""

import math
from typing import NamedTuple

import numpy as np

from ....utils.jit import jit_fast
from ....utils.parallel import run_all
from ....utils.typing import Array
from ...geometry.binary_tree import Tree, means_tree, squared_distance
from ...geometry.projections import centred, random_projection
from .._kernel_table import ProfileTable, tabulate, value_at
from ..cloud import Cloud
from ..edges import task_seeds
from ._importance import appeal, pinned_neighbors
from ._proposals import PartnerSampler, Proposer, draw_from_runs, run_rates, running_total

_PROJECTIONS = 4
# With this many coordinates, a projection keeps a typical squared distance within 35 %.
_COORDINATES = 16


class _View(NamedTuple):
    """The points as one projection shows them. `position` is the inverse of the tree's order."""

    tree: Tree
    centres: Array
    spreads: Array
    position: Array
    total: Array


class ProjectionSampler(PartnerSampler):
    """For distance kernels that change by a bounded factor when a distance does."""

    @staticmethod
    def unsupported_reason(cloud: Cloud) -> str | None:
        facts = cloud.kernel.facts
        if facts.argument != "distance":
            return f"{cloud.kernel!r} is not a function of distance; use method='inner_product'."
        if facts.lipschitz == math.inf:
            return (
                f"{cloud.kernel!r} is not multiplicatively Lipschitz, so a projection changes its "
                "weights without bound; use method='neighbors', or 'wspd' in few dimensions."
            )
        return None

    def __init__(self, cloud: Cloud, density: float, rng: np.random.Generator) -> None:
        super().__init__(cloud, density, rng)
        X, appeals = centred(cloud.X), appeal(cloud, rng)

        def view(seed: int) -> _View:
            random = np.random.default_rng(seed)
            tree, centres, spreads = means_tree(
                random_projection(X, _COORDINATES, random, 1), random
            )
            position = np.empty_like(tree.order)
            position[tree.order] = np.arange(len(position))
            return _View(tree, centres, spreads, position, running_total(appeals[tree.order]))

        self.views = tuple(run_all(view, task_seeds(rng, _PROJECTIONS), cloud.n_threads))
        self.order = self.views[0].tree.order
        self.neighbors, self.radii = pinned_neighbors(cloud, density, self.order, rng)
        self.table = tabulate(cloud.kernel, self.views[0].tree.points)
        self.height = max(view.tree.height for view in self.views)

    def proposer(self, labels: Array) -> Proposer:
        node_labels = [view.tree.common_labels(labels[view.tree.order]) for view in self.views]
        effort = self.effort / len(self.views)

        def propose(rows: Array, partners: Array, chances: Array, rng: np.random.Generator) -> None:
            rows, used = self.order[rows], np.zeros(len(rows), np.int64)
            runs = np.empty((len(self.views), len(rows), self.height, 2), np.int32)
            draws = np.zeros(runs.shape[:-1])
            for k, view in enumerate(self.views):
                known = view, node_labels[k], labels, self.radii, self.table, effort
                _draw_in_view(*known, rows, runs[k], draws[k], partners, chances, used, rng)
            chances.fill(0)
            for k, view in enumerate(self.views):
                _add_chances(view, runs[k], draws[k], partners, used, chances)

        return propose


@jit_fast
def _draw_in_view(
    view: _View,
    node_labels: Array,
    labels: Array,
    radii: Array,
    table: ProfileTable,
    effort: float,
    rows: Array,
    runs: Array,
    draws: Array,
    partners: Array,
    chances: Array,
    used: Array,
    rng: np.random.Generator,
) -> None:
    """Draw from the sibling of each node above a point, and from the point's own leaf."""
    tree = view.tree
    for r in range(len(rows)):
        row = rows[r]
        p, node, count = view.position[row], 0, np.int64(0)
        while node >= 0:
            child = tree.left[node]
            if child:
                right = p >= tree.stop[child]
                other, node = child + 1 - right, child + right
            else:
                other, node = node, -1
            if node_labels[other] != labels[row]:
                z = squared_distance(tree.points, p, view.centres, other) + view.spreads[other]
                runs[r, count, 0], runs[r, count, 1] = tree.start[other], tree.stop[other]
                draws[r, count] = value_at(table, max(z, radii[row]))
                count += 1
        used[r] = draw_from_runs(
            runs[r],
            draws[r],
            count,
            view.total,
            tree.order,
            effort,
            partners[r],
            chances[r],
            used[r],
            rng,
        )


@jit_fast
def _add_chances(
    view: _View, runs: Array, draws: Array, partners: Array, used: Array, chances: Array
) -> None:
    """Add this view's chance of proposing each partner, whichever view proposed it."""
    positions, steps = np.empty(partners.shape[1], np.int32), np.empty(partners.shape[1])
    position, total = view.position, view.total
    for r in range(len(partners)):
        for c in range(used[r]):
            q = positions[c] = position[partners[r, c]]
            steps[c] = total[q + 1] - total[q]
        for k in range(runs.shape[1]):
            if draws[r, k] == 0:
                break
            first, last = runs[r, k, 0], runs[r, k, 1]
            certain, rate = run_rates(total, first, last, draws[r, k])
            for c in range(used[r]):
                inside = (first <= positions[c]) & (positions[c] < last)
                chances[r, c] += inside * (certain + rate * steps[c])
