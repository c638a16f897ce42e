"""The loops of `_far_loops` in NumPy, which finishes a small problem before they have compiled."""

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ....utils.parallel import run_all
from ....utils.typing import Array
from ._boxes import Pieces, cut_runs
from ._chebyshev import Shape

# The points of one small matrix product. Each piece is padded to whole chunks.
_CHUNK = 64
# The doubles that a basis may take. A product then costs a millisecond or two for each column.
_MOST_BASIS_ENTRIES = 1 << 20


class StoredBasis:
    """The Chebyshev polynomials at the points of some pieces, a chunk of points at a time.

    `last` has those of the last axis, and `others` the products of those of all other axes.
    """

    def __init__(self, pieces: Pieces, shape: Shape) -> None:
        starts, self.piece, self.firsts = cut_runs(pieces.bounds, _CHUNK)
        slots, ends = starts[:, None] + np.arange(_CHUNK), pieces.bounds[self.piece + 1, None]
        self.filled, slots = slots < ends, np.minimum(slots, ends - 1)
        self.rows = pieces.layout.rows[slots]
        offsets = pieces.layout.coordinates[:, slots] - pieces.centres[:, self.piece, None]
        *axes, last = (
            chebvander(np.clip(offset * (2 / width), -1, 1), order - 1)
            for offset, width, order in zip(offsets, shape.widths, shape.orders, strict=True)
        )
        others = self.filled[..., None]
        for axis in axes:
            others = (others[..., None] * axis[..., None, :]).reshape(*slots.shape, -1)
        # The points run along the last axis, where NumPy's loops are long.
        self.others, self.last = (np.ascontiguousarray(A.swapaxes(1, 2)) for A in (others, last))

    @staticmethod
    def affordable(pieces: Pieces, shape: Shape) -> bool:
        """Whether the basis is small enough to store."""
        per_point = shape.size // shape.orders[-1] + shape.orders[-1]
        n_chunks = np.ceil(np.diff(pieces.bounds) / _CHUNK).sum()
        return bool(_CHUNK * n_chunks * per_point <= _MOST_BASIS_ENTRIES)

    def accumulate(self, V: Array, moments: Array) -> None:
        """Sum charge times basis over the points of each piece, into `moments`."""
        charged = np.empty_like(self.last)
        for column in range(V.shape[1]):
            np.multiply(self.last, V[:, column].take(self.rows)[:, None], out=charged)
            sums = (self.others @ charged.swapaxes(1, 2)).reshape(len(charged), -1)
            np.add.reduceat(sums, self.firsts[:-1], out=moments[:, column])

    def evaluate(self, series: Array, slots: Array, result: Array) -> None:
        """Add the value of ``series[slots[piece]]`` at the points of each piece that has a slot."""
        slots = slots[self.piece]
        reached = np.flatnonzero(self.filled & (slots >= 0)[:, None])
        rows, terms = self.rows.take(reached), np.empty_like(self.others)
        for column in range(result.shape[1]):
            coefficients = series[slots, column].reshape(len(slots), -1, self.last.shape[1])
            np.matmul(coefficients, self.last, out=terms)
            result[rows, column] += np.einsum("cap,cap->cp", terms, self.others).take(reached)


def translate_few(
    source: Array, links: Array, matrices: Array, target: Array, n_threads: int
) -> None:
    """`translate` for all of a few boxes."""
    n_links, order, _ = matrices.shape
    n_boxes, n_columns, size = target.shape
    stacked = matrices[:, :, :order].reshape(n_links * order, order)

    def translate_column(column: int) -> None:
        gathered = source[links, column]
        gathered[links < 0] = 0
        gathered = gathered.reshape(n_boxes, n_links * order, size // order).transpose(0, 2, 1)
        np.matmul(gathered, stacked, out=target[:, column].reshape(n_boxes, -1, order))

    run_all(translate_column, range(n_columns), n_threads)
