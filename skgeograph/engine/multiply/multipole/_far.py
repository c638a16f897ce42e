"""The sums that go through expansions.

Points give moments to their deepest box, moments move up the tree, translations turn them into
local expansions, those move down, and the points read them. Every sum is made in a
fixed order. In a symmetric problem the way back uses the transposes of the same matrices, so the
whole map is symmetric to rounding.
"""

from typing import NamedTuple

import numpy as np

from ....utils.parallel import ordered_map, run_all
from ....utils.typing import Array
from ...geometry.octree import BoxTree, concatenated_ranges
from . import _far_loops as loops
from ._basis import Basis, reflection_signs, symmetries
from ._traversal import Interactions
from ._work import translation_work

# The work of a task, in direct pairs: some milliseconds.
TASK_WORK = 8_000_000
# Moments gathered for one matrix product: they stay in the second-level cache.
GATHERED_AT_ONCE = 16_384
# The work of moving one moment between levels, doubled so that a level makes several tasks.
MOVE_WORK = 40
# A box with more points than this is shared between tasks.
LONGEST_RUN = 8192


class Side(NamedTuple):
    """The targets or the sources, in the tree's order."""

    points: Array
    box: Array
    """The deepest box with an expansion that holds each point, or -1."""
    tasks: list[tuple[Array, Array]]
    """Some boxes, and runs of their points: rows of (first point, end, place among the boxes)."""


class FarField:
    """The translated pairs of `interactions`. `is_source` is in the tree's order, or None."""

    def __init__(
        self, tree: BoxTree, interactions: Interactions, is_source: Array | None, n_threads: int
    ) -> None:
        self.n_threads = n_threads
        translations = interactions.translations
        self.basis = Basis(np.concatenate([translation.degrees for translation in translations]))
        numbers = self._number_boxes(tree, interactions)
        box = np.full(len(tree.points), -1)
        self.sees_itself = np.zeros(len(tree.points), bool)
        for level, number, pairs in zip(tree.levels, numbers, interactions.far):
            size, kept = level.stop - level.start, number >= 0
            members = concatenated_ranges(level.start[kept], size[kept])
            box[members] = np.repeat(number[kept], size[kept])
            alone = pairs.a[pairs.a == pairs.b]
            self.sees_itself[concatenated_ranges(level.start[alone], size[alone])] = True
        if is_source is None:
            self.targets = self.sources = self._side(tree.points, box)
        else:
            self.targets = self._side(tree.points[~is_source], box[~is_source])
            self.sources = self._side(tree.points[is_source], box[is_source])
        self._schedule(interactions, numbers, symmetric=is_source is None)

    @property
    def bytes_per_vector(self) -> int:
        """The memory that the expansions of one vector take."""
        return 16 * len(self.centers) * len(self.basis)

    def add(self, charges: Array, out: Array) -> None:
        """Add the sums to `out`. Both arrays hold one vector to a row."""
        self._exchange(self.targets, self._locals(charges, None), out, upward=False)

    def add_pull(self, masses: Array, out: Array) -> None:
        """Add the sum of K(x, y) (y - x)[m] mass(y) to row m of `out`, in a symmetric problem.

        Coordinates are measured from each box's own centre, so nothing large cancels.
        """
        side = self.sources
        arms = np.ascontiguousarray((side.points - self.centers[side.box]).T)
        sums = np.zeros((1 + len(arms), len(masses)))
        locals_ = self._locals(np.vstack([masses, masses * arms]), self.centers)
        self._exchange(side, locals_, sums, upward=False)
        out += sums[1:] - arms * sums[0]

    def _locals(self, charges: Array, anchors: Array | None) -> Array:
        moments = np.zeros((len(self.centers), len(charges), len(self.basis)))
        self._exchange(self.sources, moments, charges, upward=True)
        for children in reversed(self.generations):
            self._move(moments, children, anchors, upward=True)
        locals_ = np.zeros(moments.shape)
        room = max(GATHERED_AT_ONCE, len(charges) * len(self.basis))

        def translate(batches: Array) -> None:
            tables = self.pairs, self.factors, self.places, self.signs
            scratch = np.empty(room), np.empty(max(room, len(charges) * self.max_rank))
            loops.translate(batches, *tables, anchors, moments, locals_, *scratch)

        run_all(translate, self.tasks, self.n_threads)
        for children in self.generations:
            self._move(locals_, children, anchors, upward=False)
        return locals_

    def _exchange(self, side: Side, expansions: Array, vectors: Array, upward: bool) -> None:
        basis = self.basis

        def exchange(task: tuple[Array, Array]) -> Array:
            boxes, runs = task
            own = np.zeros((len(boxes), *expansions.shape[1:])) if upward else expansions[boxes]
            dense = np.zeros((len(basis.pencils), basis.n_degrees))
            table = np.empty((3, basis.n_degrees * loops.CHUNK))
            across = np.empty(len(basis.pencils) * loops.CHUNK)
            tables = self.centers[boxes], self.widths[boxes], basis.pencils, basis.cells
            loops.exchange(runs, side.points, *tables, own, vectors, upward, table, across, dense)
            return own

        for own, (boxes, _) in zip(ordered_map(exchange, side.tasks, self.n_threads), side.tasks):
            if upward:
                expansions[boxes] += own

    def _move(
        self, expansions: Array, generation: list[Array], anchors: Array | None, upward: bool
    ) -> None:
        """Move expansions between one level's boxes and their parents."""
        stages = self.basis.to_parent if upward else self.basis.to_child

        def move(children: Array) -> None:
            parents = self.parents[children]
            ends = (children, parents) if upward else (parents, children)
            room = np.zeros((2, len(self.basis), loops.MOVED_AT_ONCE))
            mirror = self.reflections[children], self.basis.signs
            loops.move(*ends, *mirror, *stages, anchors, expansions, room)

        run_all(move, generation, self.n_threads)

    def _number_boxes(self, tree: BoxTree, interactions: Interactions) -> list[Array]:
        """Number the boxes that are translated, or lie between two that are; -1 for the rest."""
        levels = tree.levels[: len(interactions.far)]
        used = [np.zeros(len(level.start), bool) for level in levels]
        for flags, pairs in zip(used, interactions.far):
            flags[pairs.a] = flags[pairs.b] = True
        leads_to_used = [flags.copy() for flags in used]
        for depth in range(len(levels) - 1, 0, -1):
            leads_to_used[depth - 1][levels[depth].parent[leads_to_used[depth]]] = True
        numbers, parents, centers, widths = [], [], [], []
        self.generations: list[list[Array]] = []
        above, total = np.array([-1]), 0
        for level, flags, leads in zip(levels, used, leads_to_used):
            parent = above[level.parent]
            kept = flags | (leads & (parent >= 0))
            above = np.where(kept, total + kept.cumsum() - 1, -1)
            total += kept.sum()
            numbers.append(above)
            parents.append(parent[kept])
            centers.append(level.center[kept])
            widths.append(np.full(kept.sum(), level.width))
            linked = kept & (parent >= 0)
            if linked.any():
                work = np.full(linked.sum(), len(self.basis) * MOVE_WORK)
                starts = _task_starts(parent[linked], work)
                self.generations.append(np.split(above[linked], starts))
        self.parents, self.centers, self.widths = map(np.concatenate, (parents, centers, widths))
        below = self.centers < self.centers[self.parents]
        self.reflections = below @ (1 << np.arange(below.shape[1]))
        return numbers

    def _side(self, points: Array, box: Array) -> Side:
        opens = np.diff(box, prepend=-2) != 0
        opens[::LONGEST_RUN] = True
        first = np.flatnonzero(opens)
        runs = np.column_stack([first, np.append(first[1:], len(box)), box[first]])
        runs = runs[runs[:, 2] >= 0]
        work = (runs[:, 1] - runs[:, 0] + loops.CHUNK) * (20 + len(self.basis) // 4)
        tasks = []
        for part in np.split(runs, _task_starts(runs[:, 0], work)):
            boxes, part[:, 2] = np.unique(part[:, 2], return_inverse=True)
            tasks.append((boxes, part))
        return Side(points, box, tasks)

    def _schedule(self, interactions: Interactions, numbers: list[Array], symmetric: bool) -> None:
        """Sort the pairs into tasks by their target, and within a task by their translation."""
        far = list(zip(numbers, interactions.far))
        a = np.concatenate([number[pairs.a] for number, pairs in far])
        b = np.concatenate([number[pairs.b] for number, pairs in far])
        translation = np.concatenate([pairs.translation for _, pairs in far])
        turned = symmetries(self.centers[b] - self.centers[a])
        pairs = np.column_stack([a, b, *turned]).astype(np.int32)
        # Each translation has two directions, numbered 2 t and 2 t + 1.
        direction = 2 * translation
        halved = np.zeros(len(interactions.translations), bool)
        if symmetric:
            pairs = np.concatenate([pairs, pairs[:, [1, 0, 2, 3]]])
            direction = np.concatenate([direction, direction + 1])
            halved[translation[a == b]] = True
        layout = self._store(interactions, halved)
        costs = np.asarray(translation_work(*layout[:, :2].T))
        work = np.bincount(pairs[:, 0], costs[direction] / 2)
        key = (work.cumsum() // TASK_WORK).astype(np.int64)[pairs[:, 0]] * len(layout) + direction
        order = np.argsort(key, kind="stable")
        self.pairs, key = pairs[order], key[order]
        first = np.flatnonzero(np.diff(key, prepend=-1))
        task, direction = np.divmod(key[first], len(layout))
        batches = np.column_stack([first, np.append(first[1:], len(key)), layout[direction]])
        self.tasks = np.split(batches, np.flatnonzero(np.diff(task)) + 1)

    def _store(self, interactions: Interactions, halved: Array) -> Array:
        """Pack the translations' tables; return the columns of `batches` that describe each."""
        factors, places, signs, layout = [], [], [], []
        factor = place = sign = 0
        for (degrees, left, right, _), half in zip(interactions.translations, halved):
            # A box meets itself in both directions, each of which then counts half.
            left = left / 2 if half else left
            factors += [left.ravel(), right.ravel()]
            places.append(self.basis.places(degrees).ravel())
            signs.append(reflection_signs(degrees).ravel())
            starts = factor, factor + left.size
            for ends in (starts[::-1], starts):
                layout.append((len(degrees), len(left), *ends, place, sign))
            factor += 2 * left.size
            place, sign = place + len(places[-1]), sign + len(signs[-1])
        self.factors, self.signs = np.concatenate(factors), np.concatenate(signs)
        self.places = np.concatenate(places).astype(np.uint32)
        self.max_rank = max(rank for _, rank, *_ in layout)
        return np.array(layout)


def _task_starts(owner: Array, work: Array) -> Array:
    """Where to cut a list, sorted by `owner`, into tasks that share no owner."""
    task = (work.cumsum() // TASK_WORK)[np.searchsorted(owner, owner)]
    return np.flatnonzero(np.diff(task)) + 1
