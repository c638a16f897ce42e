"""The `wspd` method: edges drawn inside well-separated pairs of tree nodes.

Section 6 of Alman, Chu, Schild and Song (2020), for any distance kernel in few dimensions. A
draw costs O(n log n) plus the edges that it returns, with a constant exponential in d.
"""

import numpy as np
import scipy.sparse as sp

from ....utils.parallel import ordered_map, run_all, slices
from ....utils.typing import Array
from ...geometry.binary_tree import box_tree
from .._kernel_table import SMALLEST_WEIGHT, tabulate
from ..cloud import Cloud
from ..edges import Edges, Sampler, task_seeds
from ._wspd_loops import Field, Groups, draw_pairs, estimate_outflows, field_on, groups_on

# Beyond this, hardly any two boxes are separated, and the walk visits nearly all pairs.
MAX_FEATURES = 8
_TASK_POINTS = 2048
# A node may err by this share of a cut, over the density: estimates sharpen as samples do.
_SLACK = 4.0


class WspdSampler(Sampler):
    """Independent edges, each with chance ``density * weight * (1 / cut_i + 1 / cut_j)``."""

    @staticmethod
    def unsupported_reason(cloud: Cloud) -> str | None:
        if cloud.kernel.facts.argument != "distance":
            return f"{cloud.kernel!r} is not a function of distance; use method='inner_product'."
        if cloud.X.shape[1] > MAX_FEATURES:
            return (
                f"pairs of boxes are separated in at most {MAX_FEATURES} dimensions, and X has "
                f"{cloud.X.shape[1]}; use method='neighbors', or 'jl' for a Lipschitz kernel."
            )
        return None

    def __init__(self, cloud: Cloud, density: float, rng: np.random.Generator) -> None:
        super().__init__(cloud, density, rng)
        X = cloud.X.toarray() if sp.issparse(cloud.X) else cloud.X
        self.tree, self.boxes = box_tree(X if X.shape[1] else np.zeros((len(X), 1)))
        self.table = tabulate(cloud.kernel, self.boxes[0])
        self.mass = field_on(self.tree, cloud.point_masses[self.tree.order])
        self.height = self.tree.height
        self.roots = self.tree.subtrees(_TASK_POINTS)

    def draw(
        self, labels: Array, wanted: Array, density: float, rng: np.random.Generator
    ) -> tuple[Edges, Array]:
        ordered = labels[self.tree.order]
        groups = groups_on(self.tree, ordered, len(wanted))
        cuts = self._estimate_cuts(groups, wanted, rng)
        rates = (cuts > 0) / np.maximum(cuts, SMALLEST_WEIGHT)
        pull = field_on(self.tree, density * rates[ordered] * self.mass.points)
        seeds = task_seeds(rng, len(self.roots))

        def draw_task(task: int) -> Edges:
            i, j, chance = self._pairs_from(task, pull, groups, seeds[task])
            weight = self.cloud.weights(i, j) / chance
            return Edges(
                i, j, weight, chance, 2 * weight * np.maximum(rates[labels[i]], rates[labels[j]])
            )

        return Edges.join(run_all(draw_task, range(len(seeds)), self.cloud.n_threads)), cuts

    def _estimate_cuts(self, groups: Groups, wanted: Array, rng: np.random.Generator) -> Array:
        rows = np.flatnonzero(wanted[groups.points])
        parts = slices(len(rows), _TASK_POINTS)
        geometry, slack = (self.tree, self.boxes, self.table), _SLACK / self.density

        def estimate(task: tuple[slice, int]) -> tuple[Array, Array]:
            own, totals = rows[task[0]], np.zeros(len(wanted))
            stack, random = np.empty(self.height + 1, np.int32), np.random.default_rng(task[1])
            estimate_outflows(*geometry, self.mass, groups, own, slack, totals, stack, random)
            return groups.points[own], totals[groups.points[own]]

        cuts = np.zeros(len(wanted))
        tasks = zip(parts, task_seeds(rng, len(parts)))
        for touched, totals in ordered_map(estimate, tasks, self.cloud.n_threads):
            cuts[touched] += totals  # A repeated label is added to once.
        return cuts

    def _pairs_from(
        self, task: int, pull: Field, groups: Groups, seed: int
    ) -> tuple[Array, Array, Array]:
        """The pairs within one subtree, and between it and half of the others."""
        others = np.arange(len(self.roots))
        others = others[((others + task) % 2 == 1) == (others < task)]
        shared = self.tree, self.boxes, self.table, self.mass, pull, groups
        stack = np.empty((len(others) + 4 * self.height, 2), np.int32)
        room = int(2 * self.density * min(_TASK_POINTS, self.cloud.n_points))
        while True:
            stack[: len(others), 0], stack[: len(others), 1] = self.roots[task], self.roots[others]
            ends, chances = np.empty((2, room), np.int32), np.empty(room)
            random = np.random.default_rng(seed)
            found = draw_pairs(*shared, stack, len(others), ends, chances, random)
            if found <= room:
                return ends[0, :found].copy(), ends[1, :found].copy(), chances[:found].copy()
            room = found
