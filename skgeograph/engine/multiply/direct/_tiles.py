"""The ways in which the direct product computes a block of the matrix."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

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
# The largest relative error of one operation in float32.
_ROUNDOFF = 2.0**-24
# Independent rounding errors exceed this many standard deviations with probability 3e-8 at most.
_DEVIATIONS = 6
_CHUNK_ROWS = 4096


def by_differences(problem: Problem) -> bool:
    """Whether distances come from differences, which alone put ties on the right side of a jump."""
    facts = problem.kernel.facts
    few = problem.n_features <= FEW_FEATURES or not facts.continuous
    return few and facts.argument == "distance" and not problem.sparse


class Tiles(ABC):
    """Points laid out for one way of computing blocks, in one precision.

    In float32, `diameter` bounds every distance, and `most_copies` is the largest number of
    sources that may share their rounding errors.
    """

    diameter: float
    most_copies = 1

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

    def values(self, rows: slice, columns: slice) -> Array:
        """The kernel values of a tile. In a symmetric matrix, those on the diagonal are zero."""
        tile = np.empty((rows.stop - rows.start, columns.stop - columns.start), self.dtype)
        self._write_arguments(tile, rows, columns)
        self.profile.overwrite(tile)
        if self.symmetric and rows.start == columns.start:
            np.fill_diagonal(tile, 0)
        return tile

    @abstractmethod
    def _write_arguments(self, tile: Array, rows: slice, columns: slice) -> None: ...

    @abstractmethod
    def _run(self, rows: slice, columns: slice, *operands: Any) -> None: ...

    @abstractmethod
    def distance_errors(self, z: Array) -> tuple[Array, Array]:
        """In float32: the worst-case error of squared distances z, and a bound on further noise."""


class _Rounded(NamedTuple):
    """Centred points in a working precision, their squared norms, and how far any was moved."""

    points: Array
    norms: Array
    displacement: float

    @classmethod
    def of(cls, X: Array, centre: Array | float, dtype: Any, spare_columns: int) -> "_Rounded":
        n, d = X.shape
        points = np.zeros((n, d + spare_columns), dtype)
        norms = np.empty(n)
        moves = np.empty(n)
        for rows in slices(n, _CHUNK_ROWS):
            centred = X[rows] - centre
            points[rows, :d] = centred
            rounded = points[rows, :d].astype(np.float64, copy=False)
            norms[rows] = squared_norms(rounded)
            moves[rows] = squared_norms(rounded - centred)
        return cls(points, norms, float(np.sqrt(moves.max(initial=0))))

    @property
    def radius(self) -> float:
        return float(np.sqrt(self.norms.max(initial=0)))


class DifferenceTiles(Tiles):
    """Squared distances summed axis by axis."""

    def __init__(self, problem: Problem, dtype: Any) -> None:
        super().__init__(problem, dtype)
        # In float64 differences are as exact as they can be without centring.
        centre = problem.sources.mean(axis=0) if self.dtype == np.float32 else 0.0
        self._n_features = problem.n_features
        padding = -problem.n_features % loops.AXES_AT_ONCE
        sources = _Rounded.of(problem.sources, centre, dtype, padding)
        targets = (
            sources if self.symmetric else _Rounded.of(problem.targets, centre, dtype, padding)
        )
        self.sources = np.ascontiguousarray(sources.points.T)
        self.targets = self.sources if self.symmetric else np.ascontiguousarray(targets.points.T)
        self.diameter = targets.radius + sources.radius
        self._displacement = targets.displacement + sources.displacement

    def _write_arguments(self, tile: Array, rows: slice, columns: slice) -> None:
        corner = rows.start, columns.start
        loops.fill_distances(tile.ravel(), *tile.shape, *corner, self.targets, self.sources)

    def _run(self, rows: slice, columns: slice, *operands: Any) -> None:
        bounds = (rows.start, rows.stop), (columns.start, columns.stop)
        loops.distance_block(*bounds, self.targets, self.sources, *operands, self.symmetric)

    def distance_errors(self, z: Array) -> tuple[Array, Array]:
        # Squaring doubles the rounding of a difference, and each axis adds one more.
        arithmetic = (self._n_features + 2) * _ROUNDOFF * z
        return _moved(z, self._displacement) + arithmetic, np.zeros_like(z)


class ProductTiles(Tiles):
    """Arguments from a matrix product: z = <(x, |x|^2, 1), (-2y, 1, |y|^2)>, after centring."""

    def __init__(self, problem: Problem, dtype: Any) -> None:
        super().__init__(problem, dtype)
        self.distance = problem.kernel.facts.argument == "distance"
        self.left, self.right = problem.targets, problem.sources
        points, floors = [np.empty((0, 0))] * 2, np.empty(0)
        if self.distance:
            points = [problem.targets.view(), problem.sources.view()]
            norms = self._lift(problem)
            # In float32 the cancellation is part of `distance_errors`.
            floors = norms * (2 * CANCELLATION if self.dtype == np.float64 else 0.0)
        for X in points:
            X.flags.writeable = False  # One compiled signature serves read-only input too.
        self.repair = (*points, floors.astype(dtype))

    def _lift(self, problem: Problem) -> Array:
        """Set the two factors of the squared distances, and return the targets' squared norms."""
        centre = problem.sources.mean(axis=0)
        sources = _Rounded.of(problem.sources, centre, self.dtype, 2)
        targets = sources if self.symmetric else _Rounded.of(problem.targets, centre, self.dtype, 2)
        self.right = -2 * sources.points
        self.right[:, -2] = 1
        self.right[:, -1] = sources.norms
        self.left = targets.points
        self.left[:, -2] = targets.norms
        self.left[:, -1] = 1
        if self.dtype == np.float32:
            self.diameter = targets.radius + sources.radius
            self.most_copies = int(np.unique_counts(sources.norms).counts.max())
            self._displacement = targets.displacement + sources.displacement
            self._norm_error = float(
                np.abs(self.left[:, -2] - targets.norms).max()
                + np.abs(self.right[:, -1] - sources.norms).max()
            )
        return targets.norms

    def _write_arguments(self, tile: Array, rows: slice, columns: slice) -> None:
        self._filler(columns)(tile, rows)
        if len(self.repair[2]):
            loops.repair_distances(
                tile.ravel(), *tile.shape, rows.start, columns.start, *self.repair
            )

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

    def distance_errors(self, z: Array) -> tuple[Array, Array]:
        # The terms sum to z and their sizes to at most diameter², which limits any partial sum.
        deviation = _ROUNDOFF * (self.diameter**2 + z) / 2 * np.sqrt(self.left.shape[1] / 3)
        return _moved(z, self._displacement) + self._norm_error, _DEVIATIONS * deviation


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


def _moved(z: Array, displacement: float) -> Array:
    """How much a squared distance z can change when its two ends move this far in all."""
    return displacement * (2 * np.sqrt(z) + displacement)
