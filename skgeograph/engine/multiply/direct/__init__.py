"""The exact product, a block at a time: time in n^2, memory in n.

A symmetric matrix is computed above its diagonal only. Blocks that provably cannot matter are
skipped, and float32 is used for the vectors on which a bound on its error is below `tol`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ....utils.pairwise import unit_rows
from ....utils.parallel import ordered_map, slices
from ....utils.typing import Array, Points
from ...geometry.kdtree import build_kdtree
from ..base import Cost, Problem, Product
from . import _loops as loops
from ._float32 import Float32Bound, may_use_float32
from ._tiles import DifferenceTiles, ProductTiles, SparseTiles, Tiles, by_differences

# Side of the largest block that one task computes.
_LARGEST_BLOCK = 2048
# Below this many pairs, sorting points and bounding float32 cost more than they save.
_PAIRS_WORTH_TUNING = 5e7
# From this many columns, BLAS applies a strip of values sooner than the compiled loop does.
_MANY_COLUMNS = 20
# Rows of such a strip, and columns in one pass, so that a task ends soon after an interrupt.
_STRIP_ROWS = 512
_MOST_COLUMNS = 512
# The fraction of tol that skipped blocks may use up.
_SKIPPED_FRACTION = 0.1


class DirectProduct(Product):
    """Every pair, for any kernel in any dimension."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        facts, (m, n) = problem.kernel.facts, problem.shape
        worth_tuning = m * n >= _PAIRS_WORTH_TUNING
        differences = by_differences(problem)
        local = worth_tuning and differences and facts.trend < 0 and facts.nonnegative
        self._sources = _Side(problem.sources, problem, local)
        self._targets = (
            self._sources if problem.symmetric else _Side(problem.targets, problem, local)
        )
        self._arranged = replace(
            problem, targets=self._targets.points, sources=self._sources.points
        )
        self._layout = (
            DifferenceTiles if differences else SparseTiles if problem.sparse else ProductTiles
        )
        self._blocks, self._skips = _blocks(self._arranged, local)
        keep_diagonal = problem.symmetric and not problem.zero_diagonal
        self._diagonal = problem.kernel.diagonal(problem.sources) if keep_diagonal else None

    @staticmethod
    def unsupported_reason(problem: Problem) -> None:
        return None

    @staticmethod
    def cost(problem: Problem) -> Cost:
        (m, n), d = problem.shape, problem.n_features
        pairs = m * n / (2 if problem.symmetric else 1)
        facts = problem.kernel.facts
        # A kernel with a cusp that falls faster than any power takes a root and an exponential.
        compiled = 0.6e-9 if facts.kinks == (0.0,) and facts.lipschitz == np.inf else 0.25e-9
        formula = compiled if problem.kernel._formula() else 5e-9
        if problem.sparse:
            # A column costs the square of its fill, until a dense product is cheaper.
            fills = np.bincount(problem.sources.indices) / n
            argument = 3e-9 + float(np.minimum(1e-9 * fills**2, 0.024e-9).sum())
        else:
            argument = d * (0.04e-9 if by_differences(problem) else 0.024e-9)
        speed = 2 if m * n >= _PAIRS_WORTH_TUNING and may_use_float32(problem) else 1
        column = pairs * (0.06e-9 if problem.symmetric else 0.04e-9) / speed
        return Cost(
            2e-4 + 4e-8 * (m + n) * min(d, 10), 1e-3 + pairs * (formula + argument) / speed, column
        )

    def apply(self, V: Array) -> Array:
        if V.shape[1] < _MANY_COLUMNS:
            return self._by_loops(V)
        parts = slices(V.shape[1], _MOST_COLUMNS)
        tiles = self._float64_tiles

        def values_of(number: int) -> Array:
            return tiles.values(*self._strips[number])

        return np.hstack([self._by_matrix_products(V[:, some], values_of) for some in parts])

    def _by_matrix_products(self, V: Array, values_of: Callable[[int], Array]) -> Array:
        """The product in V's precision, given the values of each of the `_strips`."""
        charges = np.ascontiguousarray(self._sources.gather(V).T, V.dtype)
        symmetric = self.problem.symmetric

        def multiply(number: int) -> tuple[Array, Array]:
            rows, columns = self._strips[number]
            values = values_of(number)
            # A strip of a symmetric matrix may start with a square on the diagonal.
            beside = values[:, max(rows.stop - columns.start, 0) :]
            with np.errstate(all="ignore"):
                mirrored = beside.T @ charges[rows] if symmetric else charges[:0]
                return values @ charges[columns], mirrored

        total = np.zeros((self.problem.shape[0], V.shape[1]), V.dtype)
        parts = ordered_map(multiply, range(len(self._strips)), self.problem.n_threads)
        with np.errstate(all="ignore"):  # The caller refuses results that are not finite.
            for (out, mirrored), (rows, columns) in zip(parts, self._strips):
                total[rows] += out
                total[columns.stop - len(mirrored) : columns.stop] += mirrored
            result = self._targets.scatter(total.T)
            if self._diagonal is not None:
                result += self._diagonal.astype(V.dtype)[:, None] * V
        return result

    @cached_property
    def _strips(self) -> list[tuple[slice, slice]]:
        """The blocks cut into strips. Those of a symmetric matrix start at its diagonal."""
        strips = []
        for rows, columns in self._blocks:
            for top in range(rows.start, rows.stop, _STRIP_ROWS):
                left = max(top, columns.start) if self.problem.symmetric else columns.start
                down = slice(top, min(top + _STRIP_ROWS, rows.stop))
                strips.append((down, slice(left, columns.stop)))
        return strips

    def _by_loops(self, V: Array) -> Array:
        (m, n), n_columns = self.problem.shape, V.shape[1]
        charges = self._sources.gather(V)
        # Scaling keeps any float64 vector within the range of float32.
        sizes = np.maximum(np.abs(charges).max(axis=1, keepdims=True), np.finfo(float).tiny)
        charges = charges / sizes
        tiles = self._tiles_for(charges)
        padded = np.zeros((n_columns, n + loops.ROWS), tiles.dtype)
        padded[:, :n] = charges
        total = np.zeros((n_columns, m))
        parts = ordered_map(
            lambda block: tiles.block(*block, padded), self._blocks, self.problem.n_threads
        )
        with np.errstate(all="ignore"):  # The caller refuses results that are not finite.
            for (out, mirrored), (rows, columns) in zip(parts, self._blocks):
                total[:, rows] += out
                if self.problem.symmetric:
                    total[:, columns] += mirrored
            result = self._targets.scatter(total * sizes)
            if self._diagonal is not None:
                result += self._diagonal[:, None] * V
        return result

    def _tiles_for(self, charges: Array) -> Tiles:
        if self._float32 is not None:
            tiles, bound = self._float32
            if bound.allows(charges):
                return tiles
        return self._float64_tiles

    @cached_property
    def _float32(self) -> tuple[Tiles, Float32Bound] | None:
        problem = self._arranged
        if problem.shape[0] * problem.shape[1] < _PAIRS_WORTH_TUNING or not may_use_float32(
            problem
        ):
            return None
        with np.errstate(all="ignore"):  # If float32 overflows, so does its bound.
            tiles = self._layout(problem, np.float32)
        tol = problem.tol * (1 - _SKIPPED_FRACTION * self._skips)
        return tiles, Float32Bound(tiles, problem, tol)

    @cached_property
    def _float64_tiles(self) -> Tiles:
        return self._layout(self._arranged, np.float64)


class _Side:
    """Targets or sources as the tiles want them: sorted in space, or of unit length."""

    def __init__(self, X: Points, problem: Problem, sort: bool) -> None:
        facts = problem.kernel.facts
        self.order = build_kdtree(X, leafsize=loops.WIDTH).indices if sort else slice(None)
        self.points = X[self.order] if sort else X
        self.scale: Array | float = 1.0
        if facts.argument == "angle":
            self.points, norms = unit_rows(X)
            self.scale = norms**facts.norm_power

    def gather(self, V: Array) -> Array:
        return V[self.order].T * self.scale

    def scatter(self, total: Array) -> Array:
        result = np.empty(total.shape[::-1], total.dtype)
        result[self.order] = (total * self.scale).T
        return result


def _blocks(problem: Problem, local: bool) -> tuple[list[tuple[slice, slice]], bool]:
    """The blocks to compute, and whether any is skipped. Their size ignores the threads."""
    m, n = problem.shape
    side = int(np.clip(np.sqrt(m * n) / 6 // loops.WIDTH, 2, _LARGEST_BLOCK // loops.WIDTH))
    down, across = slices(m, side * loops.WIDTH), slices(n, side * loops.WIDTH)
    needed = np.ones((len(down), len(across)), bool)
    if local:
        needed = _may_matter(problem, down, across)
    skips = not needed.all()
    if problem.symmetric:
        needed = np.triu(needed | needed.T)
    return [(down[i], across[j]) for i, j in zip(*np.nonzero(needed))], skips


def _may_matter(problem: Problem, down: list[slice], across: list[slice]) -> Array:
    """For a decreasing kernel: blocks with an entry above tol / n of its column's largest.

    All other entries together add less than a tenth of tol * max(|A| |v|) to a row.
    """
    low, high = _boxes(problem.targets, down)
    source_low, source_high = _boxes(problem.sources, across)
    gap = np.zeros((len(down), len(across)))
    span = np.zeros_like(gap)
    for axis in range(problem.n_features):
        ahead = source_low[:, axis] - high[:, axis, None]
        behind = low[:, axis, None] - source_high[:, axis]
        gap += np.maximum(np.maximum(ahead, behind), 0) ** 2
        span += np.minimum(ahead, behind) ** 2
    if problem.zero_diagonal and down[-1].stop - down[-1].start == 1:
        span[-1, -1] = np.inf  # A lone point is not its own neighbour.
    largest = problem.kernel._values(span.min(axis=0))
    return (
        problem.kernel._values(gap) > _SKIPPED_FRACTION * problem.tol / problem.shape[1] * largest
    )


def _boxes(X: Array, parts: list[slice]) -> tuple[Array, Array]:
    starts = [part.start for part in parts]
    return np.minimum.reduceat(X, starts), np.maximum.reduceat(X, starts)
