"""The Gauss transform's cost model, which chooses the boxes and which of them to expand.

Wide boxes need a high order, which every point pays for; narrow ones are many, and each must be
translated to its neighbours. Times are nanoseconds on one core, for one column.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ....utils.typing import Array
from .._simd import LANES
from ..base import Cost, Problem
from ._boxes import by_axis, cell_keys, sort_into_boxes
from ._chebyshev import EXACT_CELLS, ORDERS, Shape, box_shape

# An exact entry, and each column that it is applied to.
PAIR = 0.85
PAIR_COLUMN = 0.055
# A multiply-add of a point with a coefficient, and one of a translation.
_EXPAND = 0.052
_TRANSLATE = 0.052
# Fetching or storing a point's value, and a polynomial of its basis.
_VISIT = 4.0
_BASIS = 0.15
# Setting up: a call, a point, a loose point beside its pairs, and judging that one's box first.
_SETUP_CALL, _SETUP_POINT, _SETUP_LOOSE, _SETUP_JUDGE = 2.5e6, 110.0, 400.0, 700.0
# A product: the call, and a loose point beside its pairs.
_PRODUCT_CALL, _PRODUCT_LOOSE = 2e5, 50.0
# A second core saves this share of a product's time, or half as much at this length.
_SAVED, _HALF_SAVED = 0.4, 1e7
# The share of a box's coefficients that `kept_depths` usually keeps, by number of axes.
_KEPT = {2: 0.85, 3: 0.6, 4: 0.4}
# Stages between sources and targets, and a fringe that samples miss, add boxes with each axis.
_DETOUR = 1.35
# A loose box's pairs are summed twice, as rows and as columns.
_SIDES = 2.0
# The choice is made for an iterative solver: this many products of this many columns.
_PRODUCTS, _COLUMNS = 20, 2
# Once an order costs this many times as much as a lower one, higher ones are not tried.
_PAST_THE_BEST = 1.3
# Boxes so narrow that the kernel reaches more of them are never the cheapest.
_LONGEST_REACH = 24
# One point in this many is enough to see a neighbourhood that makes a box worth expanding.
_THINNING = 32
_SMALLEST_SAMPLE = 1024
_LARGEST_SAMPLE = 16_384


class Truncation(NamedTuple):
    """The kernel's gamma, the gamma z beyond which entries are dropped, and the others' error."""

    rate: float
    cutoff: float
    error: float


def point_time(shape: Shape) -> float:
    """One point's share of forming or of evaluating an expansion."""
    return _VISIT + _EXPAND * _KEPT[len(shape.orders)] * shape.size


def link_time(shape: Shape, axis: int) -> float:
    """Translating one box to one neighbour."""
    return _TRANSLATE * shape.size * LANES * math.ceil(shape.orders[axis] / LANES)


def _box_time(shape: Shape) -> float:
    times = [link_time(shape, axis) * (2 * reach + 1) for axis, reach in enumerate(shape.reaches)]
    return float(sum(times)) * _DETOUR ** (len(times) - 1)


def _most_boxes(shape: Shape, n: int) -> int:
    """Coefficients may take 64 MiB, or 16, 32 or 64 doubles a point in 2, 3 or 4 dimensions."""
    return max(1 << 23, n << (len(shape.orders) + 2)) // shape.size


class BinnedPoints:
    """One side's points in their boxes, against which the other side's boxes are judged."""

    def __init__(self, points: Array, shape: Shape, accuracy: Truncation) -> None:
        self.points, self.shape = points, shape
        self.boxes = sort_into_boxes(shape.cells(by_axis(points)))
        self._radius = math.sqrt(accuracy.cutoff / accuracy.rate)
        self._step = min(max(len(points) // _SMALLEST_SAMPLE, 1), _THINNING)

    @cached_property
    def _tree(self) -> KDTree:
        sample = by_axis(self.points, self.boxes.rows[self._step // 2 :: self._step]).T
        # Far outliers would overflow the tree's squared distances.
        bound = 2 * (EXACT_CELLS * self.shape.widths + self._radius)
        return KDTree(np.clip(sample, -bound, bound), balanced_tree=False)

    def worth_expanding(self, other: "BinnedPoints") -> Array:
        """Which boxes cost less as an expansion than as exact sums with the points of `other`."""
        shape = self.shape
        counts, centres = np.diff(self.boxes.bounds), shape.centres(self.boxes.cells)
        price = _box_time(shape) + 2 * point_time(shape) * counts
        neighbors = np.minimum(counts, len(other.points)).astype(float)
        exact = (abs(centres) < EXACT_CELLS * shape.widths[:, None]).all(axis=0)
        unsure = exact & (_SIDES * PAIR * counts * neighbors < price)
        if unsure.any():
            neighbors[unsure] = other._step * other._tree.query_ball_point(
                centres.T[unsure], self._radius, eps=0.1, return_length=True
            )
        gain = np.where(exact, _SIDES * PAIR * counts * neighbors - price, 0)
        most = _most_boxes(shape, len(self.points))
        if len(gain) > most:
            gain[np.argsort(-gain, kind="stable")[most:]] = 0
        return gain > 0


def choose_shape(
    problem: Problem, accuracy: Truncation, *, anywhere: bool = False
) -> tuple[Shape | None, Cost]:
    """The cheapest boxes (None: exact sums only) and their cost, judged on a sample.

    With `anywhere`, the boxes must also serve targets outside the extent of the points.
    """
    sides = [problem.sources] if problem.symmetric else [problem.sources, problem.targets]
    census = _Census(sides, accuracy)
    extent = np.zeros((3, len(census.sample)))
    extent[1] = np.median(census.sample, axis=1)
    for axis in range(problem.n_features):
        extent[0, axis] = -np.inf if anywhere else min(side[:, axis].min() for side in sides)
        extent[2, axis] = np.inf if anywhere else max(side[:, axis].max() for side in sides)

    def total(option: tuple[Shape | None, Cost]) -> float:
        return option[1].total(_PRODUCTS, _COLUMNS)

    options: list[tuple[Shape | None, Cost]] = [(None, census.cost(None))]
    for order in ORDERS:
        shape = box_shape(extent, *accuracy, order)
        if shape.orders.max() == order and shape.reaches.max() <= _LONGEST_REACH:
            options.append((shape, census.cost(shape)))
            if total(options[-1]) > _PAST_THE_BEST * min(map(total, options[1:])):
                break
    return min(options, key=total)


class _Census:
    """A sample of sources, then of targets, with an estimate of each one's neighbours."""

    def __init__(self, sides: list[Array], accuracy: Truncation) -> None:
        rng, samples = np.random.default_rng(0), []
        for side in sides:
            size = min(max(len(side) // _THINNING, _SMALLEST_SAMPLE), _LARGEST_SAMPLE, len(side))
            samples.append(by_axis(side, rng.choice(len(side), size, replace=False, shuffle=False)))
        sizes = [sample.shape[1] for sample in samples]
        self.sample = np.hstack(samples)
        self.n_points = sum(map(len, sides))
        self.side = np.repeat(np.arange(len(sides)), sizes)
        # How many points each sampled one stands for; in a symmetric problem it has both roles.
        self.weights = np.repeat([len(side) / size for side, size in zip(sides, sizes)], sizes)
        self.roles = 2 / len(sides)

        self.d = d = sides[0].shape[1]
        ball = math.pi ** (d / 2) / math.gamma(d / 2 + 1)
        self.cube = ball ** (1 / d) * math.sqrt(accuracy.cutoff / accuracy.rate)
        middle, ones = np.median(self.sample, axis=1), np.ones(len(self.sample))
        self.around, neighbors = self._count(
            Shape(middle - self.cube / 2, self.cube * ones, ones, ones)
        )
        # Whole leaves are summed, which widens each neighbourhood by about one leaf.
        pairs = (neighbors ** (1 / d) + LANES ** (1 / d)) ** d
        self.pairs = np.minimum(pairs, np.repeat([len(side) for side in sides[::-1]], sizes))

    def _count(self, shape: Shape) -> tuple[Array, Array]:
        """Estimated points in each sampled point's box: of its own side, and of the other."""
        box = np.unique(cell_keys(shape.cells(self.sample)), return_inverse=True)[1]
        totals = np.bincount(2 * box + self.side, self.weights, 2 * len(box))
        own = totals[2 * box + self.side] - self.weights + 1
        return own, own if self.roles == 2 else totals[2 * box + 1 - self.side]

    def cost(self, shape: Shape | None) -> Cost:
        boxed, column, basis = np.zeros(len(self.weights), bool), 0.0, 0.0
        if shape is not None:
            counts = self._count(shape)[0]
            # A box with a single sampled point is judged by its surroundings.
            share = min(np.prod(shape.widths[: self.d] / self.cube), 1.0)
            guess = np.clip(self.around * share, 1, self.weights)
            counts = np.where(counts > 1.5, counts + self.weights - 1, guess)
            each = point_time(shape) + _box_time(shape) / (2 * counts)
            boxed = 2 * each < _SIDES * PAIR * self.pairs
            most = _most_boxes(shape, self.n_points)
            if (boxed * self.weights / counts).sum() > most:
                fullest = np.argsort(-counts, kind="stable")
                boxed[fullest[np.cumsum((boxed * self.weights / counts)[fullest]) > most]] = False
            column = self.roles * float((self.weights * each)[boxed].sum())
            basis = self.roles * _BASIS * shape.orders.sum() * self.weights[boxed].sum()
        loose = self.weights[~boxed]
        # A loose point's pairs with boxed points are not seen from the boxed side.
        sides = 1 + self.weights[boxed].sum() / self.n_points
        pairs = sides * self.roles / 2 * float((loose * self.pairs[~boxed]).sum())
        setup = _SETUP_CALL + _SETUP_POINT * self.n_points + PAIR * pairs
        setup += (_SETUP_LOOSE + (0 if shape is None else _SETUP_JUDGE)) * loose.sum()
        product = _PRODUCT_CALL + basis + PAIR * pairs + _PRODUCT_LOOSE * loose.sum()
        column += PAIR_COLUMN * pairs + _VISIT * loose.sum()
        seconds = 1e-9 * (1 - _SAVED / (1 + _HALF_SAVED / (product + column)))
        return Cost(float(setup * 1e-9), float(product * seconds), float(column * seconds))
