"""The direct product for an iteration, which keeps kernel values from one step to the next."""

import numpy as np

from ....utils.limits import memory_limit
from ....utils.pairwise import squared_norms
from ....utils.typing import Array
from ..base import Cost, Problem
from . import DirectProduct
from ._float32 import largest_entry_error, may_use_float32
from ._tiles import Tiles, by_differences

# Values are kept up to this many bytes, and this fraction of the memory. Others are recomputed.
_MOST_BYTES = 2**29
_MEMORY_FRACTION = 1 / 8
# Values are computed in float32 if none can be off by more than this fraction of the largest.
_ENTRY_ERROR = 1e-4
# The rows on which rounding is measured, of each of two kinds, and the margin on that measure.
_MEASURED_ROWS = 12
_MARGIN = 2
# The error of a matrix product in float32, relative to the Frobenius norm.
_SUM_ERROR = 4 * 2.0**-24
# Seconds on two cores to read a byte of the kept values, or to be given one by the system.
_BYTE_SECONDS = 1e-10


def _budget() -> float:
    return min(_MOST_BYTES, _MEMORY_FRACTION * memory_limit())


class StoredProduct(DirectProduct):
    """A symmetric direct product that keeps a bounded number of its kernel values.

    In float32 it takes and returns float32, and does not keep the problem's tolerance.
    `rounding_error` then says what it does keep.
    """

    def __init__(self, problem: Problem, dtype: type = np.float64) -> None:
        super().__init__(problem)
        self._dtype = np.dtype(dtype)
        self._tiles = self._fastest_tiles()
        sizes = [(r.stop - r.start) * (c.stop - c.start) for r, c in self._strips]
        n_kept = np.searchsorted(np.cumsum(sizes) * self._dtype.itemsize, _budget(), "right")
        self._kept: list[Array | None] = [None] * n_kept

    @staticmethod
    def stored_cost(problem: Problem, dtype: type = np.float64) -> Cost:
        """The predicted cost in this precision."""
        setup, values, column = DirectProduct.cost(problem)
        size = np.dtype(dtype).itemsize
        n_bytes = size * problem.shape[0] ** 2 / 2
        kept = min(1.0, _budget() / n_bytes)
        reading = kept * n_bytes * _BYTE_SECONDS
        if may_use_float32(problem):  # The direct product was priced in float32.
            values, column = (size / 4 * seconds for seconds in (values, column))
        else:
            column *= size / 8
        return Cost(setup + kept * values + 3 * reading, (1 - kept) * values + reading, column)

    def apply(self, V: Array) -> Array:
        return self._by_matrix_products(V.astype(self._dtype, copy=False), self._strip_values)

    def rounding_error(self) -> float:
        """An estimate from above of the error of a float32 product with a unit vector.

        It is the Frobenius norm of the errors of the values, from evenly spaced rows and the
        longest ones, whose distances lose the most digits.
        """
        X, n = self._arranged.sources, self.problem.shape[0]
        lengths = squared_norms(X if self.problem.sparse else X - X.mean(axis=0))
        spaced = np.linspace(0, n - 1, _MEASURED_ROWS).astype(int)
        rows = np.union1d(spaced, np.argsort(lengths)[-_MEASURED_ROWS:])
        picks = np.zeros((n, len(rows)), self._dtype)
        originals = np.arange(n)[self._sources.order][rows]
        picks[originals, np.arange(len(rows))] = 1
        exact = self.problem.kernel.block(self.problem.sources, self.problem.sources[originals])
        error = np.sqrt(n * np.mean(squared_norms((self.apply(picks) - exact).T)))
        norm = np.sqrt(n * np.mean(squared_norms(exact.T[np.isin(rows, spaced)])))
        return float(_MARGIN * error + _SUM_ERROR * norm)

    def _strip_values(self, number: int) -> Array:
        values = self._kept[number] if number < len(self._kept) else None
        if values is None:
            with np.errstate(over="ignore"):  # The caller refuses results that are not finite.
                values = self._tiles.values(*self._strips[number]).astype(self._dtype, copy=False)
            if number < len(self._kept):
                self._kept[number] = values
        return values

    def _fastest_tiles(self) -> Tiles:
        problem = self._arranged
        if self._dtype == np.float32 and may_use_float32(problem) and not by_differences(problem):
            with np.errstate(all="ignore"):
                tiles = self._layout(problem, np.float32)
                if largest_entry_error(tiles, problem) <= _ENTRY_ERROR:
                    return tiles
        return self._float64_tiles
