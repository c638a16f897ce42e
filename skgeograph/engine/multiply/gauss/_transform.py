"""One Gauss transform put together: which points are boxed, and the passes over them."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from ....utils.parallel import single_threaded_blas
from ....utils.typing import Array, Sparse
from ...geometry.coarsen import grid_cells
from ...geometry.kdtree import build_kdtree
from ..base import Problem
from ._boxes import Layout, lay_out, no_boxes
from ._chebyshev import SMALLEST_ERROR, Shape
from ._cost import BinnedPoints, Truncation, choose_shape
from ._far import Expansions, add_exact_sums
from ._near import bounding_tree, near_leaves

# An expansion's error is absolute. Without the diagonal, a point is therefore boxed only if it has
# a neighbour within this gamma z, which gives its row and its column an entry of at least 0.22.
_NEIGHBOR_LIMIT = 1.5
# Covers the rounding of a point's position in a grid, up to 2^43 boxes from the origin.
_CUBE_MARGIN = 0.95
# An entry's error is tol over this: 1 / 0.22, and the error spreads wider than the kernel.
_MARGIN = 8.0
# A checked product must meet a bound, which overstates its error.
_CHECKED_MARGIN = 100.0
# Coarser expansions would save nothing, since the lowest order is four.
_COARSEST_TOL = 0.1


def accuracy_of(problem: Problem, *, checked: bool) -> Truncation:
    rate = problem.kernel.facts.gaussian_rate
    assert rate is not None
    error = min(problem.tol, _COARSEST_TOL) / (_CHECKED_MARGIN if checked else _MARGIN)
    # A whole row of entries beyond the cutoff adds up to one entry's error.
    cutoff = math.log(problem.shape[1] / error)
    return Truncation(rate, cutoff, max(error, 2 * max(2, problem.n_features) * SMALLEST_ERROR))


def prepare(problem: Problem) -> "Transform":
    accuracy = accuracy_of(problem, checked=not problem.symmetric)
    with single_threaded_blas():
        shape = choose_shape(problem, accuracy)[0]
        if problem.symmetric:
            sources = Sources(problem, accuracy, shape)
            return Transform(sources, sources.layout, problem.shape[0])
        binned = None if shape is None else BinnedPoints(problem.targets, shape, accuracy)
        return Sources(problem, accuracy, shape, binned).towards(problem.targets, binned)


def prepare_sources(problem: Problem) -> "Sources":
    """The sources alone, for targets that come later and may lie anywhere."""
    problem = replace(problem, targets=problem.sources, zero_diagonal=False)
    accuracy = accuracy_of(problem, checked=True)
    with single_threaded_blas():
        return Sources(problem, accuracy, choose_shape(problem, accuracy, anywhere=True)[0])


def _layout(
    points: Array, binned: BinnedPoints | None, other: BinnedPoints | None, neighbor_z: float
) -> Layout:
    """Box the points of boxes worth expanding that have a neighbour within sqrt(neighbor_z)."""
    if binned is None or other is None:
        return lay_out(points, no_boxes(points), np.zeros(len(points), bool))
    boxes = binned.boxes
    boxed = np.repeat(binned.worth_expanding(other), np.diff(boxes.bounds))
    if neighbor_z < math.inf and boxed.any():
        places = np.flatnonzero(boxed)
        boxed[places[_isolated(points.take(boxes.rows[places], axis=0), math.sqrt(neighbor_z))]] = (
            False
        )
    return lay_out(points, boxes, boxed)


def _isolated(points: Array, radius: float) -> Array:
    """The indices of the points for which no other is found within `radius`.

    Two points in one cube of a fine grid are within the radius. A point that is alone in its cube
    is compared with one point of each other cube, so the time is nearly linear.
    """
    cubes = grid_cells(points, _CUBE_MARGIN * radius / math.sqrt(points.shape[1]))
    sizes = np.bincount(cubes)
    members = np.empty(len(sizes), np.intp)
    members[cubes] = np.arange(len(points))
    alone = members[sizes == 1]
    if not len(alone):
        return alone
    tree = build_kdtree(points[members], balanced_tree=False)
    distances = tree.query(points[alone], k=2, distance_upper_bound=radius)[0]
    return alone[np.isinf(distances[:, 1])]


class Sources:
    """The half of a transform that does not depend on the targets, once its boxes are chosen."""

    def __init__(
        self,
        problem: Problem,
        accuracy: Truncation,
        shape: Shape | None,
        targets: BinnedPoints | None = None,
    ) -> None:
        self.accuracy, self.shape = accuracy, shape
        self.zero_diagonal, self.n_threads = problem.zero_diagonal, problem.n_threads
        binned = None if shape is None else BinnedPoints(problem.sources, shape, accuracy)
        neighbor_z = _NEIGHBOR_LIMIT / accuracy.rate if problem.zero_diagonal else math.inf
        self.layout = _layout(problem.sources, binned, targets or binned, neighbor_z)
        self._binned = None if problem.zero_diagonal else binned
        self.expansions = None
        if shape is not None and self.layout.first_loose_leaf:
            self.expansions = Expansions(shape, accuracy, self.layout, problem.n_threads)

    @cached_property
    def tree(self) -> Array:
        return bounding_tree(self.layout)

    def towards(self, points: Array, binned: BinnedPoints | None = None) -> "Transform":
        """The transform to `points`, which `binned` may already hold in boxes."""
        if binned is None and self.shape is not None:
            binned = BinnedPoints(points, self.shape, self.accuracy)
        return Transform(self, _layout(points, binned, self._binned, math.inf), len(points))

    def moments(self, V: Array) -> list[Array]:
        return [] if self.expansions is None else self.expansions.moments(_read_only(V))

    def error_bounds(self, V: Array) -> Array:
        """For each column, a bound on the error at any target."""
        sizes = abs(V)
        bounds = math.exp(-self.accuracy.cutoff) * np.einsum("ij->j", sizes)
        if self.expansions is not None:
            layout, shape = self.layout, self.expansions.shape
            boxed = sizes.take(layout.rows[: layout.bounds[-1]], axis=0)
            charges = np.add.reduceat(boxed, layout.bounds[:-1])
            # The error falls off as exp(-gamma z / 2), so this many boxes add to it in effect.
            across = 1 + 2 / (shape.widths * math.sqrt(self.accuracy.rate))
            felt = np.minimum(across, 2 * shape.reaches + 1).prod() * charges.max(axis=0)
            bounds += self.accuracy.error * np.minimum(felt, charges.sum(axis=0))
        return bounds


class Transform:
    """Expansions between boxed points, and exact sums for each pair with a loose one."""

    def __init__(self, sources: Sources, targets: Layout, n_targets: int) -> None:
        self.sources, self.targets, self.n_targets = sources, targets, n_targets
        rows = targets.rows[targets.bounds[-1] :]
        self._loose_rows = rows[rows >= 0]
        self.routes = None
        if sources.expansions is not None and targets.first_loose_leaf:
            self.pieces = sources.expansions.cut(targets)
            self.routes = sources.expansions.routes(self.pieces)
        self.leaves = self._near_leaves() if targets.has_loose or sources.layout.has_loose else None

    def _near_leaves(self) -> Sparse:
        sources, targets = self.sources, self.targets
        rule = (
            sources.accuracy.rate,
            sources.accuracy.cutoff,
            sources.zero_diagonal,
            sources.n_threads,
        )
        rows = columns = near_leaves(targets, sources.layout, sources.tree, *rule)
        if targets is not sources.layout:
            columns = near_leaves(sources.layout, targets, bounding_tree(targets), *rule)
        return rows + columns.T

    def apply(self, V: Array, moments: list[Array] | None = None) -> Array:
        """A @ V, from V's `moments` if they are at hand."""
        sources, V = self.sources, _read_only(V)
        if sources.zero_diagonal:  # An expansion includes each point's own charge.
            result = -V
            result[self._loose_rows] = 0
        else:
            result = np.zeros((self.n_targets, V.shape[1]))
        if sources.expansions is not None and self.routes is not None:
            sources.expansions.add_values(V, moments, self.pieces, self.routes, result)
        if self.leaves is not None:
            pairs = (self.targets, sources.layout, self.leaves)
            add_exact_sums(
                *pairs, sources.accuracy.rate, sources.zero_diagonal, V, result, sources.n_threads
            )
        return result


def _read_only(V: Array) -> Array:
    """A view of the one kind that the loops are compiled for."""
    view = np.ascontiguousarray(V, np.float64).view()
    view.flags.writeable = False
    return view
