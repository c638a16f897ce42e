"""The factors of a polynomial kernel: A = U C V^T, with monomials in U and V and a sparse core C.

<x, y>^k is a weighted sum over the monomials of degree k, so an inner-product kernel has a diagonal
core. With a = |x|^2 and b = |y|^2, a radial one is p(a + b - 2 <x, y>) = sum_k g_k(a, b) <x, y>^k,
and its features are those monomials times powers of a. Features are made a block of rows at a time.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ....utils.jit import jit
from ....utils.parallel import ordered_map, run_all, slices
from ....utils.typing import Array, Points, Sparse
from .._simd import LANES, aligned_buffer, as_written, load, store
from ._approximation import Form, Side

# Entries in a block of features: it stays in cache, yet threads seldom wait for the GIL.
_BLOCK_ENTRIES = 1 << 18
_MOST_ROWS = 2048
# Entries times columns in one task, a few milliseconds; making an entry costs this many columns.
_TASK = 1 << 25
_MAKING = 8
# Each task returns a whole set of moments, so it takes at least this many blocks.
_FEWEST_BLOCKS = 8
# A row costs as much as this many entries, however low the rank.
_LEAST_ENTRIES = 64


class Recipe(NamedTuple):
    """Feature 0 is the point's weight; feature f is feature `parents[f]` times `factors[f]`.

    A factor is a coordinate, or |x|^2 after the last of them. Those before `skipped` serve only
    as parents.
    """

    parents: Array
    factors: Array
    skipped: int
    core: Sparse


def recipe_of(form: Form) -> Recipe:
    d, q = form.sources.points.shape[1], form.degree
    parents, factors, cores = [np.zeros(1, np.intp)], [np.zeros(1, np.intp)], []
    # Each monomial's highest variable, that variable's exponent, and its multinomial coefficient.
    last, exponents, counts = np.zeros(1, np.intp), np.zeros(1), np.ones(1)
    start, total, skipped = 0, 1, 0
    for k in range(q + 1):
        if k:
            # Monomials are sorted by highest variable, so those that x_j may extend come first.
            lengths = np.searchsorted(last, np.arange(d), side="right")
            variable = np.repeat(np.arange(d), lengths)
            parent = np.arange(len(variable)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
            exponents = np.where(last[parent] == variable, exponents[parent] + 1, 1)
            last, counts = variable, counts[parent] * k / exponents
            parents.append(start + parent)
            factors.append(variable)
            start, total = total, total + len(last)
        for _ in range(q - k if form.radial else 0):
            parents.append(np.arange(total - len(last), total))
            factors.append(np.full(len(last), d))
            total += len(last)
        if k < form.lowest_degree:
            skipped = total
        else:
            cores.append(sp.kron(_norm_terms(form, k), sp.diags_array(counts), format="coo"))
    core = sp.csr_array(sp.block_diag(cores))
    return Recipe(np.concatenate(parents), np.concatenate(factors), skipped, core)


def _norm_terms(form: Form, k: int) -> Array:
    """[i, j]: the coefficient of a^i b^j <x, y>^k."""
    if not form.radial:
        return form.coefficients[k].reshape(1, 1)
    size = form.degree - k + 1
    terms = np.zeros((size, size))
    for i in range(size):
        for j in range(size - i):
            ways = math.comb(i + j + k, k) * math.comb(i + j, i)
            terms[i, j] = form.coefficients[i + j + k] * ways * (-2.0) ** k
    return terms


class Features:
    """The n x rank matrix U of one side's features, which is never held whole."""

    def __init__(self, side: Side, recipe: Recipe, n_threads: int) -> None:
        self.side, self.recipe, self.n_threads = side, recipe, n_threads
        self.n, self.rank = side.points.shape[0], len(recipe.parents) - recipe.skipped

    def blocks(self, rows: slice, size: int | None = None) -> Iterator[tuple[slice, Array]]:
        """Parts of `rows`, each with its part of U^T, in a buffer that the next one overwrites."""
        side, (parents, factors, skipped, _) = self.side, self.recipe
        size = size or min(max(_BLOCK_ENTRIES // len(parents) // LANES, 1) * LANES, _MOST_ROWS)
        variables, block = (
            aligned_buffer(height * size // LANES).reshape(height, size)
            for height in (len(side.centre) + 1, len(parents))
        )
        for start in range(rows.start, rows.stop, size):
            part = slice(start, min(start + size, rows.stop))
            points = side.points[part]
            points = points.toarray(order="C") if sp.issparse(points) else points
            points.flags.writeable = False  # One compiled signature serves every caller.
            given = (side.centre, 1 / side.unit, side.weights[part], side.squares[part])
            _fill(points, *given, parents, factors, variables, block)
            yield part, block[skipped:, : len(points)]

    def project(self, V: Array) -> Array:
        """U^T V."""
        total = np.zeros((self.rank, V.shape[1]))
        for part in ordered_map(
            lambda rows: self._project(V, rows), self._tasks(V), self.n_threads
        ):
            total += part
        return total

    def expand(self, M: Array, less: tuple[Array, Array] | None = None) -> Array:
        """U M, less diag(w) V if `less` is (w, V)."""
        result = np.empty((self.n, M.shape[1]))

        def work(rows: slice) -> None:
            self._expand(M, rows, result)
            if less is not None:
                result[rows] -= less[0][rows, None] * less[1][rows]

        run_all(work, self._tasks(M), self.n_threads)
        return result

    def _tasks(self, columns: Array) -> list[slice]:
        work = self._entries_a_row() * (_MAKING + columns.shape[1])
        return slices(self.n, max(_TASK // work // LANES, _FEWEST_BLOCKS) * LANES)

    def _entries_a_row(self) -> int:
        return max(self.rank, _LEAST_ENTRIES)

    def _project(self, V: Array, rows: slice) -> Array:
        total = np.zeros((self.rank, V.shape[1]))
        for part, block in self.blocks(rows):
            total += block @ V[part]
        return total

    def _expand(self, M: Array, rows: slice, result: Array) -> None:
        for part, block in self.blocks(rows):
            np.matmul(block.T, M, out=result[part])


class LinearFeatures(Features):
    """Degree one: after at most two columns, U is the points themselves, and sparse if they are."""

    def _entries_a_row(self) -> int:
        points = self.side.points
        # A sparse entry costs several dense ones, and each task also returns a whole moment.
        return 1 + 4 * points.nnz // self.n if sp.issparse(points) else super()._entries_a_row()

    def _parts(self, rows: slice) -> tuple[Array, Points]:
        side = self.side
        points, squares = side.points[rows], side.squares[rows]
        head = squares[:, None] ** np.arange(self.rank - len(side.centre))
        return head, points - side.centre if side.centre.any() else points

    def _project(self, V: Array, rows: slice) -> Array:
        (head, points), charges = self._parts(rows), V[rows] * self.side.weights[rows, None]
        return np.vstack([head.T @ charges, points.T @ charges / self.side.unit])

    def _expand(self, M: Array, rows: slice, result: Array) -> None:
        head, points = self._parts(rows)
        values = head @ M[: head.shape[1]] + points @ M[head.shape[1] :] / self.side.unit
        np.multiply(values, self.side.weights[rows, None], out=result[rows])


@jit
def _fill(
    points: Array,
    centre: Array,
    scale: float,
    weights: Array,
    squares: Array,
    parents: Array,
    factors: Array,
    variables: Array,
    block: Array,
) -> None:
    (n, d), size = points.shape, block.shape[1]
    for i in range(n):
        for axis in range(d):
            as_written()
            variables[axis, i] = (points[i, axis] - centre[axis]) * scale
        variables[d, i], block[0, i] = squares[i], weights[i]
    for feature in range(1, len(parents)):
        parent, factor = parents[feature] * size, factors[feature] * size
        for i in range(0, n, LANES):
            as_written()
            store(block, feature * size + i, load(block, parent + i) * load(variables, factor + i))
