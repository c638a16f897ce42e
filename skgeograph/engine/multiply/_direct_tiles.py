"""The two ways in which the direct product computes a block of the matrix."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..._threads import slices
from ..._typing import Array
from ...kernels._arguments import (
    CANCELLATION,
    FEW_FEATURES,
    inner_products,
    squared_distances,
    squared_norms,
)
from ...kernels._compiled import Profile
from . import _direct_loops as loops
from .base import Problem

# Rows and columns of one matrix product: large enough for BLAS, small enough for the cache.
_TILE = (256, 512)


def by_differences(problem: Problem) -> bool:
    """Whether distances come from differences, which alone put ties on the right side of a jump."""
    facts = problem.kernel.facts
    few = problem.n_features <= FEW_FEATURES or not facts.continuous
    return few and facts.argument == "distance" and not problem.sparse


class Tiles(ABC):
    """Points laid out for one way of computing blocks, in one precision."""

    def __init__(self, problem: Problem, dtype: Any) -> None:
        self.dtype = np.dtype(dtype)
        self.symmetric = problem.symmetric
        self.profile = Profile(problem.kernel, dtype)

    def block(self, rows: slice, columns: slice, V: Array) -> tuple[Array, Array]:
        """The block's share of the product for its rows and, if symmetric, for its columns."""
        n_rows, n_columns = rows.stop - rows.start, columns.stop - columns.start
        out = np.zeros((len(V), n_rows + loops.ROWS))
        mirrored = np.zeros((len(V), n_columns if self.symmetric else 0))
        self._run(rows, columns, self.profile.address, self.profile.params, V, out, mirrored)
        self.profile.raise_failure()
        return out[:, :n_rows], mirrored

    @abstractmethod
    def _run(self, rows: slice, columns: slice, *operands: Any) -> None: ...

    @abstractmethod
    def arguments(self, rows: Array) -> Array:
        """Some rows of the kernel's arguments, rounded as `block` would round them."""


class DifferenceTiles(Tiles):
    """Squared distances summed axis by axis."""

    def __init__(self, problem: Problem, dtype: Any) -> None:
        super().__init__(problem, dtype)
        # In float64 differences are as exact as they can be without centring.
        centre = problem.sources.mean(axis=0) if self.dtype == np.float32 else 0.0
        self.sources = self._by_axis(problem.sources - centre)
        self.targets = self.sources if self.symmetric else self._by_axis(problem.targets - centre)

    def _by_axis(self, X: Array) -> Array:
        n, d = X.shape
        padded = np.zeros((d + -d % loops.AXES_AT_ONCE, n), self.dtype)
        with np.errstate(over="ignore"):  # float32 is then measured, and not used.
            padded[:d] = X.T
        return padded

    def _run(self, rows: slice, columns: slice, *operands: Any) -> None:
        bounds = (rows.start, rows.stop), (columns.start, columns.stop)
        loops.distance_block(*bounds, self.targets, self.sources, *operands, self.symmetric)

    def arguments(self, rows: Array) -> Array:
        return np.sum(
            [(x[rows, None] - y) ** 2 for x, y in zip(self.targets, self.sources)], axis=0
        )


class ProductTiles(Tiles):
    """Arguments from a matrix product: z = <(x, |x|^2, 1), (-2y, 1, |y|^2)>, after centring."""

    def __init__(self, problem: Problem, dtype: Any) -> None:
        super().__init__(problem, dtype)
        self.sparse = problem.sparse
        self.distance = problem.kernel.facts.argument == "distance"
        self.left, self.right = problem.targets, problem.sources
        points = [np.empty((0, 0))] * 2
        floors = np.empty(0)
        if self.distance and not self.sparse:
            points = [problem.targets.view(), problem.sources.view()]
            centre = problem.sources.mean(axis=0)
            self.left, norms = self._lifted(problem.targets, centre, 1.0, -2)
            self.right, _ = self._lifted(problem.sources, centre, -2.0, -1)
            # float32 is used only where the kernel does not feel the cancellation.
            floors = norms * (2 * CANCELLATION if self.dtype == np.float64 else 0.0)
        elif not self.sparse:
            self.left, self.right = (X.astype(dtype, copy=False) for X in (self.left, self.right))
        for X in points:
            X.flags.writeable = False  # One compiled signature serves read-only input too.
        self.repair = (*points, floors.astype(dtype))

    def _lifted(self, X: Array, centre: Array, scale: float, place: int) -> tuple[Array, Array]:
        lifted, norms = np.ones((len(X), X.shape[1] + 2), self.dtype), np.empty(len(X))
        for rows in slices(len(X), 4096):
            centred = X[rows] - centre
            lifted[rows, :-2], norms[rows] = scale * centred, squared_norms(centred)
        lifted[:, place] = norms
        return lifted, norms

    def _run(self, rows: slice, columns: slice, *operands: Any) -> None:
        n_rows, n_columns = rows.stop - rows.start, columns.stop - columns.start
        # Slicing a sparse matrix is slow, so its blocks are not cut into tiles.
        height, width = (n_rows, n_columns) if self.sparse else _TILE
        buffer = np.empty((height + loops.ROWS) * width, self.dtype)
        for first in range(columns.start, columns.stop, width):
            across = first, min(first + width, columns.stop)
            stop = min(rows.stop, across[1]) if self.symmetric else rows.stop
            for top in range(rows.start, stop, height):
                down = top, min(top + height, stop)
                self._fill(buffer, self.left[slice(*down)], self.right[slice(*across)])
                corner = rows.start, columns.start
                loops.argument_tile(
                    buffer, down, across, corner, self.repair, *operands, self.symmetric
                )

    def _fill(self, buffer: Array, X: Any, Y: Any) -> None:
        tile = buffer[: X.shape[0] * Y.shape[0]].reshape(X.shape[0], -1)
        if self.sparse:
            tile[:] = squared_distances(X, Y) if self.distance else inner_products(X, Y)
        else:
            np.matmul(X, Y.T, out=tile)

    def arguments(self, rows: Array) -> Array:
        return self.left[rows] @ self.right.T
