"""How large an error the block between two boxes may have.

The promise max|result - A v| <= tol max(|A| |v|) holds for every v if each entry is right to tol
relative to itself, and that is the rule. A kernel that falls steeply, or crosses zero, needs a
floor as well. If all the sources of a small group reach one target with weight at least w, then
max(|A| |v|) is at least w times the group's share of |v|, so an error of tol w / (number of groups)
in those columns is harmless. The same floor on the rows keeps each degree right relative to its own
size. The floor never exceeds the block's largest entry, so weak cuts keep their relative accuracy.

The cost is one small tree and some tens of thousands of kernel values.
"""

from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct

from ....kernels import Kernel
from ....utils.typing import Array
from ...geometry.octree import BoxTree, concatenated_ranges, count_in_boxes
from . import _chebyshev as chebyshev

# Larger groups are fewer, but their points are further apart.
GROUP_SIZE = 24
# Samples of f on a range of z; more where its kinks and bumps are not known.
SAMPLES, SAMPLES_IF_UNKNOWN = 257, 1025
# Rounding in a translation, relative to the block's largest entry, with room to spare.
ROUNDING = 1e-13
# The most that rounding may loosen the error budget, so that tol = 1e-10 is always kept.
MOST_LOOSENING = 5e-11 / ROUNDING
EPSILON = float(np.finfo(np.float64).eps)
# Blocks below this would be computed in denormal numbers.
UNDERFLOW = 1e-300


class Survey(NamedTuple):
    """What sampling found on each of several ranges of z."""

    least: Array
    greatest: Array
    roughness: Array
    """The error of a polynomial of high degree: no expansion does better."""


def evaluate(kernel: Kernel, z: Array) -> Array:
    """Return f(z) quietly: a pole or an overflow only means that the range is not smooth."""
    with np.errstate(all="ignore"):
        return np.asarray(kernel.profile(z.ravel()), dtype=np.float64).reshape(z.shape)


def survey(kernel: Kernel, z_low: Array, z_high: Array) -> Survey:
    """Sample f on each range [z_low, z_high]."""
    return _summarize(_sample(kernel, z_low, z_high))


def _sample(kernel: Kernel, z_low: Array, z_high: Array) -> Array:
    count = SAMPLES_IF_UNKNOWN if kernel.facts.kinks is None else SAMPLES
    share = (chebyshev.nodes(count) + 1) / 2
    return evaluate(kernel, z_low[:, None] + (z_high - z_low)[:, None] * share)


def _summarize(values: Array) -> Survey:
    finite = np.asarray(np.isfinite(values).all(axis=1))
    tail = dct(np.where(finite[:, None], values, 0.0), type=1)
    tail[:, : SAMPLES // 2] = 0
    low, high = values.min(axis=1), values.max(axis=1)
    return Survey(
        least=np.nan_to_num(np.maximum(np.maximum(low, -high), 0.0)),
        greatest=np.where(finite, np.maximum(high, -low), np.inf),
        roughness=np.where(finite, np.abs(idct(tail, type=1)).max(axis=1), np.inf),
    )


class ErrorBudget:
    """The errors that `tol` allows between boxes of one set of points.

    `is_source` tells the sources from the targets; it is None if each point is both. With
    `entrywise` there is no floor. `tree` is not yet refined.
    """

    def __init__(
        self, kernel: Kernel, tree: BoxTree, is_source: Array | None, tol: float, entrywise: bool
    ) -> None:
        self.kernel, points, root = kernel, tree.points, tree.levels[0]
        # Half goes to the relative error and half to the floor.
        self.tol = tol / 2
        reach, n_groups = _reach(points, is_source)
        # A narrow feature at a short distance slips between the samples of a long range that
        # starts at zero, so such ranges also consult a survey of every octave below them.
        longest = points.shape[1] * (2 * root.width) ** 2
        shortest = reach[reach > 0].min(initial=longest) * EPSILON**0.5
        n_octaves = int(np.log2(longest) - np.log2(max(shortest, UNDERFLOW))) + 2
        self.octave_ends = np.ldexp(longest, np.arange(1 - n_octaves, 1))
        values = _sample(kernel, self.octave_ends / 2, self.octave_ends)
        octaves = _summarize(values)
        self.greatest_below = np.maximum.accumulate(octaves.greatest)
        self.roughness_below = np.maximum.accumulate(octaves.roughness)
        sizes = np.abs(values.ravel())
        falls = bool((sizes[1:] <= sizes[:-1] * (1 + ROUNDING)).all())
        rises = bool((sizes[1:] >= sizes[:-1] * (1 - ROUNDING)).all())
        self.monotone = falls or rises
        # Near a zero of f, samples cannot vouch for a relative error.
        self.relative = self.tol if self.monotone else 0.0
        if entrywise:
            self.floor = np.zeros(len(points))
        elif falls:
            self.floor = np.abs(evaluate(kernel, reach)) / n_groups
        elif rises and is_source is None:
            # Each point is at least half the extent from one of the two outermost points.
            half_extent = (root.high - root.low).max(axis=1) / 2
            self.floor = np.full(len(points), abs(evaluate(kernel, half_extent**2)[0]) / 2)
        else:
            least_below = np.minimum.accumulate(octaves.least)
            self.floor = least_below[np.searchsorted(self.octave_ends, reach)] / n_groups

    def survey_offsets(self, offsets: Array, width: float) -> Survey:
        """Survey the distances between boxes of this width, at each of `offsets`."""
        z_low = ((np.maximum(offsets - 1, 0) * width) ** 2).sum(axis=1)
        z_high = (((offsets + 1) * width) ** 2).sum(axis=1)
        least, greatest, roughness = survey(self.kernel, z_low, z_high)
        octave = np.searchsorted(self.octave_ends, z_high) - 1
        from_zero = (z_low == 0) & (octave >= 0)
        return Survey(
            least,
            np.maximum(greatest, np.where(from_zero, self.greatest_below[octave], 0.0)),
            np.maximum(roughness, np.where(from_zero, self.roughness_below[octave], 0.0)),
        )

    def of_pairs(
        self, tree: BoxTree, a: Array, b: Array, least: Array, greatest: Array
    ) -> tuple[Array, Array]:
        """Return the error allowed between boxes a and b, and whether the block is negligible.

        The boxes are on the deepest level; `least` and `greatest` bound |f| at their offset.
        """
        level = tree.levels[-1]
        if self.monotone:
            nearest, farthest = np.zeros(len(a)), np.zeros(len(a))
            for low, high in zip(level.low.T, level.high.T, strict=True):
                ahead, behind = low[b] - high[a], low[a] - high[b]
                nearest += np.maximum(np.maximum(ahead, behind), 0.0) ** 2
                farthest += np.minimum(ahead, behind) ** 2
            ends = np.abs(evaluate(self.kernel, nearest)), np.abs(evaluate(self.kernel, farthest))
            least, greatest = np.minimum(*ends), np.maximum(*ends)
        bounds = np.column_stack([level.start, level.stop]).ravel()
        floors = np.minimum.reduceat(np.append(self.floor[tree.order], 0.0), bounds)[::2]
        floor = np.minimum(floors[a], floors[b])
        size = np.minimum(np.maximum(floor, least), greatest)
        with np.errstate(over="ignore"):
            rounding = ROUNDING * np.minimum(greatest, MOST_LOOSENING * size)
        # A kernel that falls like a power is cheap at any distance, so none of it is dropped.
        lipschitz = self.kernel.facts.lipschitz
        invisible = EPSILON * floor if lipschitz is None or np.isinf(lipschitz) else 0.0
        negligible = np.isfinite(greatest) & (greatest <= np.maximum(invisible, UNDERFLOW))
        return np.maximum(self.tol * size, rounding), negligible


def _reach(points: Array, is_source: Array | None) -> tuple[Array, int]:
    """Cut the points into small groups.

    Returns for each point the squared diameter of the least box that holds its group and a
    partner (a point of the other side, or any other point), and the number of groups.
    """
    tree = BoxTree(points)
    level = tree.levels[0]
    reach, n_groups = np.empty(len(points)), 0
    inherited = ((level.high - level.low) ** 2).sum(axis=1)
    while len(level.start):
        size = level.stop - level.start
        if is_source is None:
            has_partner = size > 1
        else:
            n_sources = count_in_boxes(level, is_source[tree.order])
            has_partner = (n_sources > 0) & (n_sources < size)
        diameter = ((level.high - level.low) ** 2).sum(axis=1)
        inherited = np.where(has_partner, diameter, inherited[level.parent])
        divide = has_partner & (size > GROUP_SIZE) & tree.divisible()
        members = tree.order[concatenated_ranges(level.start[~divide], size[~divide])]
        reach[members] = np.repeat(inherited[~divide], size[~divide])
        n_groups += int((~divide).sum())
        level = tree.refine(np.flatnonzero(divide))
    return reach, n_groups
