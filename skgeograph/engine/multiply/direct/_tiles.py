"""The ways in which the direct product computes a block of the matrix."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ....kernels._compiled import Profile
from ....utils.pairwise import CANCELLATION, FEW_FEATURES, paired, squared_norms
from ....utils.parallel import slices
from ....utils.typing import Array
from ...neighbors._brute import DENSE_COLUMN_SHARE
from ...neighbors._loops import subtract_sparse_products
from ..base import Problem
from . import _loops as loops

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
        self.distance = problem.kernel.facts.argument == "distance"
        self.left, self.right = problem.targets, problem.sources
        points, floors = [np.empty((0, 0))] * 2, np.empty(0)
        if self.distance:
            points = [problem.targets.view(), problem.sources.view()]
            centre = problem.sources.mean(axis=0)
            self.left, norms = self._lifted(problem.targets, centre, 1.0, -2)
            self.right, _ = self._lifted(problem.sources, centre, -2.0, -1)
            # float32 is used only where the kernel does not feel the cancellation.
            floors = norms * (2 * CANCELLATION if self.dtype == np.float64 else 0.0)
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
        height, width = _TILE
        buffer, corner = (
            np.empty((height + loops.ROWS) * width, self.dtype),
            (rows.start, columns.start),
        )
        for first in range(columns.start, columns.stop, width):
            across = first, min(first + width, columns.stop)
            stop = min(rows.stop, across[1]) if self.symmetric else rows.stop
            fill = self._filler(slice(*across))
            for top in range(rows.start, stop, height):
                down = top, min(top + height, stop)
                tile = buffer[: (down[1] - top) * (across[1] - first)].reshape(down[1] - top, -1)
                fill(tile, slice(*down))
                loops.argument_tile(
                    buffer, down, across, corner, self.repair, *operands, self.symmetric
                )

    def _filler(self, columns: slice) -> Callable[[Array, slice], Any]:
        """The function that writes the arguments of some rows, in these columns, to a tile."""
        return lambda tile, rows: np.matmul(self.left[rows], self.right[columns].T, out=tile)

    def arguments(self, rows: Array) -> Array:
        return self.left[rows] @ self.right.T


class SparseTiles(ProductTiles):
    """The few full columns as in `ProductTiles`, and the others by a sparse product."""

    def __init__(self, problem: Problem, dtype: Any) -> None:
        self.points = X, Y = problem.targets, problem.sources
        fills = [np.bincount(Z.indices, minlength=Z.shape[1]) / Z.shape[0] for Z in (X, Y)]
        full = np.minimum(*fills) > DENSE_COLUMN_SHARE
        targets = X[:, full].toarray()
        sources = targets if problem.symmetric else Y[:, full].toarray()
        super().__init__(replace(problem, targets=targets, sources=sources), dtype)
        self.repair = (*self.repair[:2], self.repair[2][:0])
        X, Y = X[:, ~full], Y[:, ~full]
        if self.distance:
            self.left[:, -2] += squared_norms(X)
            self.right[:, -1] += squared_norms(Y)
        # The compiled loop subtracts its product.
        self.rest = X * (2.0 if self.distance else -1.0)
        used = np.flatnonzero(np.bincount(Y.indices, minlength=Y.shape[1]))
        self.rest, Y = self.rest[:, used], Y[:, used]
        self.rest_sources = Y

    def _filler(self, columns: slice) -> Callable[[Array, slice], Any]:
        dense_part, (X, Y) = super()._filler(columns), self.points
        left, right = self.rest, self.rest_sources[columns].T.tocsr()

        def fill(tile: Array, rows: slice) -> None:
            dense_part(tile, rows)
            starts = left.indptr[rows.start : rows.stop + 1]
            subtract_sparse_products(
                starts, left.indices, left.data, right.indptr, right.indices, right.data, tile
            )
            if self.distance:
                low = np.flatnonzero(tile < 2 * CANCELLATION * self.left[rows, -2:-1])
                i, j = np.divmod(low, tile.shape[1])
                tile[i, j] = paired(X, i + rows.start, Y, j + columns.start, distance=True)

        return fill
