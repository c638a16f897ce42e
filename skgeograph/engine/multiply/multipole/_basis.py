"""The polynomials that every box expands in, and how the cube's symmetries act on them."""

from itertools import permutations

import numpy as np
import scipy.sparse as sp

from ....utils.typing import Array, Sparse
from . import _chebyshev as chebyshev


class Basis:
    """Products of Chebyshev polynomials: those of the `needed` degrees, and all that they imply.

    The set is closed under exchanging axes, and under lowering a degree, which makes moving an
    expansion between a box and its parent exact.
    """

    def __init__(self, needed: Array) -> None:
        d, self.n_degrees = needed.shape[1], max(int(needed.max()) + 1, 2)
        used = np.zeros((self.n_degrees,) * d, bool)
        for axes in permutations(range(d)):
            used[tuple(needed.T[list(axes)])] = True
        for axis in range(d):
            used = np.flip(np.logical_or.accumulate(np.flip(used, axis), axis), axis)
        degrees = np.argwhere(used)
        # Most translations use low degrees only, and find them side by side in memory.
        self.degrees = degrees[np.argsort(degrees.sum(axis=1), kind="stable")]
        self._place = np.zeros(used.shape, np.int64)
        self._place[tuple(self.degrees.T)] = np.arange(len(degrees))
        padded = np.pad(self.degrees, [(0, 0), (3 - d, 0)])
        keys, pencil = np.unique(padded[:, 0] * self.n_degrees + padded[:, 1], return_inverse=True)
        self.pencils = np.column_stack(np.divmod(keys, self.n_degrees))
        self.cells = (pencil * self.n_degrees + padded[:, 2]).astype(np.uint32)
        self.signs = reflection_signs(self.degrees)
        shifts = [self._shift(axis) for axis in range(d)]
        self.to_parent = _stacked(shifts)
        self.to_child = _stacked([matrix.T for matrix in reversed(shifts)])

    def _shift(self, axis: int) -> Sparse:
        """One axis's share in moving moments from the child above the centre to its parent."""
        own = self.degrees[:, axis]
        row, lower = np.nonzero(np.arange(self.n_degrees) <= own[:, None])
        degrees = self.degrees[row]
        degrees[:, axis] = lower
        values = chebyshev.restriction(self.n_degrees)[own[row], lower]
        return sp.csr_array((values, (row, self._place[tuple(degrees.T)])), (len(self), len(self)))

    def __len__(self) -> int:
        return len(self.degrees)

    def places(self, degrees: Array) -> Array:
        """Where polynomials of these degrees lie, for each permutation of the axes in turn.

        Under a permutation p, column m of `degrees` is the degree along axis p[m].
        """
        orders = permutations(range(degrees.shape[1]))
        return np.array([self._place[tuple(degrees.T[np.argsort(axes)])] for axes in orders])


def _stacked(matrices: list[Sparse]) -> tuple[Array, Array, Array]:
    """The row pointers, columns and values of the matrices, set one below the other."""
    stack = sp.vstack(matrices, format="csr")
    return stack.indptr.astype(np.uint32), stack.indices.astype(np.uint32), stack.data


def reflection_signs(degrees: Array) -> Array:
    """The sign that each polynomial takes under each reflection; bit m reflects axis m."""
    d = degrees.shape[1]
    reflected = np.arange(2**d)[:, None] >> np.arange(d) & 1
    return np.asarray(1.0 - 2.0 * (reflected @ degrees.T & 1))


def symmetries(offsets: Array) -> tuple[Array, Array]:
    """Number the permutation, then the reflection, that make each offset ascending and positive."""
    d = offsets.shape[1]
    orders = np.array(list(permutations(range(d))))
    order = np.argsort(np.abs(offsets), axis=1, kind="stable")
    digits = d ** np.arange(d)[::-1]
    reflected = np.take_along_axis(offsets, order, axis=1) < 0
    return np.searchsorted(orders @ digits, order @ digits), reflected @ (1 << np.arange(d))
