"""The polynomials that every box expands in, and how the cube's symmetries act on them."""

from itertools import permutations

import numpy as np

from ...._typing import Array
from . import chebyshev


class Basis:
    """Products of Chebyshev polynomials: those of the `needed` degrees, and all that they imply.

    The set is closed under exchanging axes, and under lowering a degree, which makes moving an
    expansion between a box and its parent exact.
    """

    def __init__(self, needed: Array) -> None:
        d, self.n_degrees = needed.shape[1], int(needed.max()) + 1
        used = np.zeros((self.n_degrees,) * d, bool)
        for axes in permutations(range(d)):
            used[tuple(needed.T[list(axes)])] = True
        for axis in range(d):
            used = np.flip(np.logical_or.accumulate(np.flip(used, axis), axis), axis)
        self.degrees = np.argwhere(used)
        self._place = used.cumsum().reshape(used.shape) - 1
        lengths = used.reshape((1,) * (3 - d) + used.shape).sum(axis=2)
        self.pencils = np.column_stack([np.argwhere(lengths), lengths[lengths > 0]])
        self.signs = reflection_signs(self.degrees)
        restriction = chebyshev.restriction(max(self.n_degrees, 2))
        self.to_child = np.ones((len(self), len(self)))
        for degrees in self.degrees.T:
            self.to_child *= restriction[degrees][:, degrees]

    def __len__(self) -> int:
        return len(self.degrees)

    def places(self, degrees: Array) -> Array:
        """Where polynomials of these degrees lie, for each permutation of the axes in turn.

        Under a permutation p, column m of `degrees` is the degree along axis p[m].
        """
        orders = permutations(range(degrees.shape[1]))
        return np.array([self._place[tuple(degrees.T[np.argsort(axes)])] for axes in orders])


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
