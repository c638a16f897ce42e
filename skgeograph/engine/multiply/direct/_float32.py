"""A bound on the error of the direct product in float32, which decides whether float32 may run.

Rounding moves each squared distance z by an amount that follows from the points' norms. A table
over every z that the points can have turns that into the error E(z) of an entry, and into pairs
(a, b) with E(z) <= a f(z) + b. Each row of a product is then within a max(|A| |v|) + b sum|v|.
No pair of points is sampled, so near-copies and remote points are covered wherever they are.

Long sums are the exception to worst-case reasoning: their roundings are taken as independent.
Equal terms round alike, however, so the repeated entries of a vector are charged the worst case.

References
----------
N. J. Higham and T. Mary, "A new approach to probabilistic rounding error analysis", SIAM J. Sci.
Comput. 41 (2019).
"""

import numpy as np

from ....utils.pairwise import squared_norms
from ....utils.typing import Array
from ..base import Problem
from ._loops import WIDTH
from ._tiles import Tiles

# The relative error that rounding the vector and summing a strip add to a row: where the roundings
# are independent, and at worst, which is 128 additions in each of four vector lanes and a few more.
_SUM_ERROR = 2e-7
_WORST_SUM_ERROR = 136 * 2.0**-24
# Entries of a strip round alike if this many of them agree to within the worst error of their sum.
_ALIKE = 4
# Below this tolerance the sums and the profile leave no room for any other error.
_FINEST_TOL = 5e-7
# The table of squared distances: its cells, over this many octaves below the largest z, and the
# arguments in each cell on which the compiled profile is compared with the exact one.
_CELLS_PER_OCTAVE = 8
_OCTAVES = 80
_ARGUMENTS_PER_CELL = 32
# The slopes a that are tried, as fractions of the tolerance.
_SLOPES = np.linspace(0, 1, 41)
# Exact rows that give a lower bound on max(|A| |v|), of each of two kinds.
_EXACT_ROWS = 4
# Larger entries could overflow in a sum.
_LARGEST_ENTRY = 1e30
_TINY = float(np.finfo(np.float32).tiny)


def may_use_float32(problem: Problem) -> bool:
    """Whether the bound applies: to a smooth, monotone, non-negative function of distance."""
    facts = problem.kernel.facts
    smooth = facts.argument == "distance" and facts.kinks == ()
    monotone = facts.trend != 0 and facts.nonnegative
    return smooth and monotone and problem.tol >= _FINEST_TOL and not problem.sparse


class Float32Bound:
    """The error of float32 `tiles` on a problem, for any vector."""

    def __init__(self, tiles: Tiles, problem: Problem, tol: float) -> None:
        self._room = tol - _SUM_ERROR
        self._slopes = _SLOPES * self._room
        with np.errstate(all="ignore"):  # An overflow makes the bound infinite or NaN.
            values, errors, noise = _entry_errors(tiles, problem)
            self._intercepts = np.maximum(errors - self._slopes[:, None] * values, 0).max(axis=1)
            # Products and entries of the vector may underflow.
            self._intercepts += _TINY * problem.shape[1] * (1 + values.max())
            # Independent errors add in squares. Copies of one source have the same error.
            self._variance = tiles.most_copies * (noise**2 / np.maximum(values, _TINY)).max()
        self._largest = float(values.max())
        self._rows = _exact_rows(problem)

    def allows(self, V: Array) -> bool:
        """Whether float32 keeps the tolerance for each row of V, whose largest entry is 1 or 0."""
        sizes = np.abs(V)
        sizes = sizes[sizes.any(axis=1)]
        scales = (sizes @ self._rows.T).max(axis=1)
        totals = sizes.sum(axis=1)
        with np.errstate(all="ignore"):
            # Relative to max(|A| |v|), each term only falls as that grows beyond `scales`.
            worst_case = self._slopes + np.outer(totals / scales, self._intercepts)
            errors = worst_case.min(axis=1) + np.sqrt(self._variance / scales)
            repeated = np.minimum(self._largest * _repeated_totals(sizes) / scales, 1)
            errors += _WORST_SUM_ERROR * repeated
        return self._largest < _LARGEST_ENTRY and bool((errors <= self._room).all())


def largest_entry_error(tiles: Tiles, problem: Problem) -> float:
    """A bound on the error of any float32 kernel value, relative to the largest value."""
    values, errors, noise = _entry_errors(tiles, problem)
    return float((errors + noise).max() / values.max())


def _repeated_totals(sizes: Array) -> Array:
    """For each row, the sum of the entries that are nearly equal to several others in a strip."""
    n_vectors, n = sizes.shape
    strips = np.pad(sizes, ((0, 0), (0, -n % WIDTH))).reshape(n_vectors, -(-n // WIDTH), WIDTH)
    strips.sort()
    low = strips[..., : 1 - _ALIKE]
    high = strips[..., _ALIKE - 1 :]
    return _ALIKE * np.sum(high, axis=(1, 2), where=high - low <= _WORST_SUM_ERROR * high)


def _entry_errors(tiles: Tiles, problem: Problem) -> tuple[Array, Array, Array]:
    """On a table of squared distances: f, its worst-case error, and the size of its noise."""
    profile = problem.kernel._values
    per_octave = _CELLS_PER_OCTAVE * _ARGUMENTS_PER_CELL
    z = tiles.diameter**2 * 2 ** (-np.arange(_OCTAVES * per_octave) / per_octave)
    z[-1] = 0
    z = z.astype(np.float32).astype(np.float64)
    values = profile(z)

    def response(shift: Array) -> Array:
        above = profile(z + shift)
        below = profile(np.maximum(z - shift, 0))
        return np.maximum(np.abs(above - values), np.abs(below - values))

    # The profile's own rounding varies from one argument to the next: take each cell's worst.
    sizes = np.maximum(values, _TINY)
    own = (np.abs(tiles.profile(z) - values) / sizes).reshape(-1, _ARGUMENTS_PER_CELL).max(axis=1)
    shift, noise = tiles.distance_errors(z)
    errors = response(shift + problem.n_features * _TINY) + own.repeat(_ARGUMENTS_PER_CELL) * sizes
    return values, errors, response(noise)


def _exact_rows(problem: Problem) -> Array:
    """A few rows of the matrix, (n_rows, n_sources): some near the centre, and some spread out."""
    X = problem.targets
    central = np.argsort(squared_norms(X - problem.sources.mean(axis=0)))[:_EXACT_ROWS]
    spread = np.linspace(0, len(X) - 1, _EXACT_ROWS + 2)[1:-1].astype(int)
    rows = np.union1d(central, spread)
    entries = problem.kernel.block(X[rows], problem.sources)
    if problem.zero_diagonal:
        entries[np.arange(len(rows)), rows] = 0
    return entries
