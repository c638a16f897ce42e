"""Exact products with |<x, y>| in the plane, by a sweep over directions.

The line orthogonal to x cuts the sources, sorted by slope, into those with <x, y> < 0 and the rest.
On each part the kernel is linear, so running sums give every row: O(n log n) to set up and O(n) a
product. Section 5.5 of Alman, Chu, Schild and Song, "Algorithms and hardness for linear algebra on
geometric graphs" (FOCS 2020).
"""

import numpy as np
import scipy.sparse as sp

from ...utils.jit import jit
from ...utils.parallel import run_all, slices
from ...utils.typing import Array, Points
from ._heavy_rows import HeavyRows, find_heavy_rows
from ._simd import as_written, prefetch
from .base import Cost, Problem, Product

# Columns in one task: a cache line of each row.
_COLUMNS = 8
# Rows lie anywhere in memory, so they are asked for this many steps early.
_AHEAD = 16
# Fewer entries of V than this are not worth starting threads for.
_THREADED = 50_000
# Seconds for each source or target: to sort it, to fetch its row, and for each column.
_SORT, _FETCH, _COLUMN = 2e-7, 1e-8, 1.5e-8
_CALL = 1e-4


class SweepProduct(Product):
    """Two sweeps, one from each end, so that no sum is found as the difference of larger ones."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._heavy = HeavyRows(problem, find_heavy_rows(problem, power=1))
        sources, slopes = _upright(problem.sources, axis=0)
        sources[self._heavy.rows] = 0
        self._diagonal = np.einsum("ij,ij->i", sources, sources) if problem.zero_diagonal else None
        # With y[0] >= 0 and x[1] >= 0, <x, y> > 0 where y[1] / y[0] > -x[0] / x[1].
        targets, inverse_slopes = _upright(problem.targets, axis=1)
        source_rows, target_rows = np.argsort(slopes), np.argsort(-inverse_slopes)
        cuts = np.searchsorted(slopes[source_rows], -inverse_slopes[target_rows])
        sources, targets = sources[source_rows], targets[target_rows]
        negative = (sources, source_rows, -targets, target_rows, cuts)
        positive = (sources, source_rows, targets, target_rows, len(sources) - cuts)
        self._sweeps = (negative, tuple(part[::-1].copy() for part in positive))

    @staticmethod
    def unsupported_reason(problem: Problem) -> str | None:
        facts = problem.kernel.facts
        if not (facts.absolute and facts.argument == "inner"):
            return "the sweep serves only AbsInnerProduct. Use method='auto'."
        if problem.n_features > 2:
            return (
                f"the sweep serves at most 2 dimensions, and the points have {problem.n_features} "
                "features. Use method='direct'."
            )
        return None

    @staticmethod
    def cost(problem: Problem) -> Cost:
        n_points = sum(problem.shape)
        return Cost(_CALL + _SORT * n_points, _CALL + _FETCH * n_points, _COLUMN * n_points)

    def apply(self, V: Array) -> Array:
        V = V.view()
        V.flags.writeable = False  # One compiled signature serves every caller.
        halves = [np.empty((self.problem.shape[0], V.shape[1])) for _ in self._sweeps]

        def run(task: tuple[int, slice]) -> None:
            side, columns = task
            sums = np.zeros((columns.stop - columns.start, 2, 2))
            _sweep(*self._sweeps[side], V, columns.start, sums, halves[side])

        tasks = [(side, columns) for columns in slices(V.shape[1], _COLUMNS) for side in (0, 1)]
        run_all(run, tasks, self.problem.n_threads if V.size > _THREADED else 1)
        result = np.add(halves[0], halves[1], out=halves[0])
        if self._diagonal is not None:
            result -= np.multiply(self._diagonal[:, None], V, out=halves[1])
        return self._heavy.complete(V, result)


def _upright(points: Points, axis: int) -> tuple[Array, Array]:
    """The points in the plane, negated where `axis` is negative; and the other axis over it.

    Slopes keep their relative accuracy near both axes, which angles would not.
    """
    plane = np.zeros((points.shape[0], 2))
    plane[:, : points.shape[1]] = points.toarray() if sp.issparse(points) else points
    plane[plane[:, axis] < 0] *= -1
    with np.errstate(all="ignore"):
        slopes = plane[:, 1 - axis] / abs(plane[:, axis])
    slopes[np.isnan(slopes)] = 0
    return plane, slopes


@jit
def _sweep(
    sources: Array,
    source_rows: Array,
    targets: Array,
    target_rows: Array,
    cuts: Array,
    V: Array,
    first_column: int,
    sums: Array,
    result: Array,
) -> None:
    """For each target i, the sum of <x, y> v over the first `cuts[i]` sources; `cuts` ascends."""
    j = 0
    for i in range(len(targets)):
        if i + _AHEAD < len(targets):
            prefetch(result, target_rows[i + _AHEAD] * V.shape[1] + first_column)
        while j < cuts[i]:
            if j + _AHEAD < len(sources):
                prefetch(V, source_rows[j + _AHEAD] * V.shape[1] + first_column)
            for column in range(len(sums)):
                as_written()
                charge = V[source_rows[j], first_column + column]
                for axis in range(2):
                    # Kahan's compensation: a plain running sum of a million terms loses 1e-11.
                    term = sources[j, axis] * charge - sums[column, axis, 1]
                    total = sums[column, axis, 0] + term
                    sums[column, axis, 1] = (total - sums[column, axis, 0]) - term
                    sums[column, axis, 0] = total
            j += 1
        for column in range(len(sums)):
            as_written()
            value = targets[i, 0] * sums[column, 0, 0] + targets[i, 1] * sums[column, 1, 0]
            result[target_rows[i], first_column + column] = value
