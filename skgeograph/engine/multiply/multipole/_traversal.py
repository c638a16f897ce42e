"""Decide how each pair of boxes interacts, refining the tree as far as that needs.

The walk is a dual traversal (Dehnen, J. Comput. Phys. 179, 2002), one level at a time. A pair is
dropped if it is negligible, translated if a translation is measured to be accurate enough and
saves work, divided if it is heavy, and otherwise summed directly. No rule says which offsets are
far enough: boxes that touch are translated where the kernel is smooth at zero, and boxes that
straddle a kink are divided however far apart they are. Time and memory are linear in the points.
"""

from typing import NamedTuple

import numpy as np

from ....kernels._compiled import Profile
from ....utils.parallel import ordered_map
from ....utils.typing import Array
from ...geometry.octree import BoxTree, concatenated_ranges, count_in_boxes
from ..base import Problem
from ._error_budget import ErrorBudget
from ._m2l import EntryError, Translation, build_translation, interpolation_errors, orders_for
from ._work import (
    Usage,
    build_work,
    expected_translation_work,
    max_orders,
    translation_work,
    typical_translation_work,
)

# Along a kink the pairs of a level would outgrow the points; past this, the lighter stay whole.
PAIRS_PER_POINT, PAIRS_AT_LEAST = 6, 500_000
# Offsets are surveyed this many at a time, which bounds the memory of their samples.
OFFSETS_AT_ONCE = 256


class FarPairs(NamedTuple):
    """The pairs of one level that are translated, from box b to box a."""

    a: Array
    b: Array
    translation: Array


class Interactions(NamedTuple):
    """Every pair of points that matters, once. In a symmetric problem a pair acts both ways."""

    translations: list[Translation]
    far: list[FarPairs]
    """One entry a level."""
    near: Array
    """Rows of (start of a, stop of a, start of b, stop of b), in the tree's order."""


class Traversal:
    """One walk down the tree. `is_source` is None if each point is both source and target."""

    def __init__(
        self,
        problem: Problem,
        tree: BoxTree,
        is_source: Array | None,
        error_budget: ErrorBudget,
        usage: Usage,
    ) -> None:
        self.tree, self.is_source, self.error_budget = tree, is_source, error_budget
        self.kernel, self.n_threads = problem.kernel, problem.n_threads
        self.usage = usage
        self.profile = Profile(problem.kernel)
        self.typical_work = typical_translation_work(tree.points.shape[1], problem.tol)
        self.max_orders = max_orders(tree.points.shape[1], problem.tol)
        self.translations: list[Translation] = []

    def run(self) -> Interactions:
        """Settle all pairs, starting from the root with itself."""
        far, near = [], []
        a = b = np.zeros(1, np.int64)
        while len(a):
            level = self.tree.levels[-1]
            work = self._count_pairs(a, b) * self.usage.pair_work
            a, b, work = a[work > 0], b[work > 0], work[work > 0]
            translation, negligible, hard = self._choose_translations(a, b, work)
            translated = translation >= 0
            far.append(FarPairs(a[translated], b[translated], translation[translated]))
            divided, children = self._divide(a, b, work, hard)
            direct = ~(translated | negligible | divided)
            a, b = a[direct], b[direct]
            near.append(
                np.column_stack([level.start[a], level.stop[a], level.start[b], level.stop[b]])
            )
            a, b = children
        self.profile.raise_failure()
        return Interactions(self.translations, far, np.concatenate(near))

    def _count_pairs(self, a: Array, b: Array) -> Array:
        level = self.tree.levels[-1]
        size = level.stop - level.start
        if self.is_source is None:
            return np.asarray(size[a] * (size[b] - (a == b)))
        n_sources = count_in_boxes(level, self.is_source[self.tree.order])
        return np.asarray((size - n_sources)[a] * n_sources[b])

    def _choose_translations(self, a: Array, b: Array, work: Array) -> tuple[Array, Array, Array]:
        """Return each pair's translation or -1, the negligible pairs, and those too hard."""
        level = self.tree.levels[-1]
        chosen = np.full(len(a), -1)
        negligible, hard = np.zeros(len(a), bool), np.zeros(len(a), bool)
        # Lighter pairs are summed directly whatever the kernel does there.
        heavy = np.flatnonzero(work > self.typical_work / 2)
        if not len(heavy):
            return chosen, negligible, hard
        a, b, work = a[heavy], b[heavy], work[heavy]
        offsets, kind = _distinct_offsets(level.center / level.width, a, b)
        offsets = offsets.astype(np.float64)
        least, greatest, errors = self._survey(offsets)
        allowed, negligible[heavy] = self.error_budget.of_pairs(
            self.tree, a, b, least[kind], greatest[kind]
        )
        feasible = errors[:, :, -1].max(axis=1)[kind] < allowed
        hard[heavy] = ~feasible & ~negligible[heavy]

        candidate = feasible & ~negligible[heavy]
        number, error, cost = self._build(
            offsets, errors, kind[candidate], allowed[candidate], work[candidate]
        )
        accurate = error[kind] <= allowed
        hard[heavy] |= candidate & ~accurate
        chosen[heavy] = np.where(candidate & accurate & (work > cost[kind]), number[kind], -1)
        return chosen, negligible, hard

    def _build(
        self, offsets: Array, errors: Array, kind: Array, allowed: Array, work: Array
    ) -> tuple[Array, Array, Array]:
        """Build the translations that repay it, each for the strictest of its pairs.

        Returns each offset's translation, its error and the work of using it. One that is not
        worth building has no error and infinite work, so that its pairs are summed directly.
        """
        n_offsets, width = len(offsets), self.tree.levels[-1].width
        strictest = np.full(n_offsets, np.inf)
        np.minimum.at(strictest, kind, allowed)
        orders = orders_for(errors, strictest)
        saving = np.maximum(work - expected_translation_work(orders)[kind], 0)
        saving = np.bincount(kind, saving, n_offsets) * self.usage.n_products
        wanted = np.flatnonzero(saving > build_work(orders))

        def build(k: int) -> Translation | None:
            aim = EntryError(strictest[k], self.error_budget.relative)
            return build_translation(self.kernel, self.profile, offsets[k], width, orders[k], aim)

        number = np.full(n_offsets, -1)
        error, cost = np.zeros(n_offsets), np.full(n_offsets, np.inf)
        # Small translations spend their time in Python, where threads only take turns.
        n_threads = self.n_threads if offsets.shape[1] == 3 else 1
        for translation, k in zip(ordered_map(build, wanted.tolist(), n_threads), wanted):
            error[k] = np.inf if translation is None else translation.error
            if translation is not None:
                number[k] = len(self.translations)
                cost[k] = translation_work(len(translation.degrees), len(translation.left))
                self.translations.append(translation)
        return number, error, cost

    def _survey(self, offsets: Array) -> tuple[Array, Array, Array]:
        """Return, for each offset, bounds on |f| and the error at each order along each axis."""
        width = self.tree.levels[-1].width
        apart, touching = self.max_orders
        parts = []
        for first in range(0, len(offsets), OFFSETS_AT_ONCE):
            some = offsets[first : first + OFFSETS_AT_ONCE]
            least, greatest, roughness = self.error_budget.survey_offsets(some, width)
            errors = interpolation_errors(
                self.kernel, some, width, apart, self.error_budget.relative
            )
            touches = some.max(axis=1) <= 1
            errors[touches, :, touching:] = errors[touches, :, touching, None]
            parts.append((least, greatest, np.maximum(errors, roughness[:, None, None])))
        least, greatest, errors = (np.concatenate(part) for part in zip(*parts, strict=True))
        return least, greatest, errors

    def _divide(
        self, a: Array, b: Array, work: Array, hard: Array
    ) -> tuple[Array, tuple[Array, Array]]:
        """Refine the tree; return which pairs are divided, and the pairs of their children."""
        tree = self.tree
        divisible = tree.divisible()
        divided = hard & divisible[a] & divisible[b] & (work > 2 * self.typical_work)
        involved = np.zeros(len(divisible), bool)
        involved[a[divided]] = involved[b[divided]] = True
        children = tree.refine(np.flatnonzero(involved))
        count = np.bincount(children.parent, minlength=len(involved))
        first = count.cumsum() - count
        n_pairs = count[a] * count[b]
        # Dividing pays if the children are still heavy enough to be worth translating.
        divided &= work > n_pairs * self.typical_work
        budget = max(PAIRS_PER_POINT * len(tree.points), PAIRS_AT_LEAST)
        if n_pairs[divided].sum() > budget:
            heaviest = np.flatnonzero(divided)[np.argsort(-work[divided], kind="stable")]
            divided[heaviest[n_pairs[heaviest].cumsum() > budget]] = False
        a, b = a[divided], b[divided]
        a, b = concatenated_ranges(first[a], count[a]), np.repeat(b, count[a])
        a, b = np.repeat(a, count[b]), concatenated_ranges(first[b], count[b])
        if self.is_source is None:
            a, b = a[a <= b], b[a <= b]
        return divided, (a, b)


def _distinct_offsets(cells: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Return the offsets between boxes, up to the cube's symmetries, and each pair's number."""
    steps = [np.rint(np.abs(line[b] - line[a])).astype(np.int64) for line in cells.T]
    for i, j in [(0, 1), (1, 2), (0, 1)]:
        if j < len(steps):
            steps[i], steps[j] = np.minimum(steps[i], steps[j]), np.maximum(steps[i], steps[j])
    limit = int(steps[-1].max()) + 1
    if limit ** len(steps) > len(a):
        if limit ** len(steps) > np.iinfo(np.int64).max:
            return np.unique(np.column_stack(steps), axis=0, return_inverse=True)
        keys, kind = np.unique(
            np.ravel_multi_index(steps, [limit] * len(steps)), return_inverse=True
        )
    else:
        key = np.ravel_multi_index(steps, [limit] * len(steps))
        present = np.bincount(key) > 0
        keys, kind = np.flatnonzero(present), (present.cumsum() - 1)[key]
    return np.column_stack(np.unravel_index(keys, [limit] * len(steps))), kind
