"""The kernel between two boxes as a low-rank matrix on Chebyshev moments.

The kernel is interpolated on a tensor grid in each box (Fong and Darve, J. Comput. Phys. 228,
2009), the matrix between the grids is compressed by cross approximation without being formed
(Bebendorf, Numer. Math. 86, 2000), and moments that hardly matter are left out. One translation
serves all the offsets that the cube's symmetries map to each other (Messner, Bramas, Coulaud and
Darve, arXiv:1210.7292). Its error is measured, at points that are not on the grids.

With N nodes and rank r, building one costs O(N r^2).
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ....kernels import Kernel
from ....kernels._compiled import Profile, apply_profile
from ....utils.jit import jit_fast
from ....utils.typing import Array
from . import _chebyshev as chebyshev
from ._error_budget import evaluate

# Beyond this rank, dividing the boxes is cheaper.
MAX_RANK = 256
# Test points along each axis, by dimension: one or two hundred in a box.
TEST_POINTS = {1: 64, 2: 11, 3: 6}
# Shares of the allowed error: for the interpolation along one axis, for the compression, and for
# the moments left out. The three seldom peak together, and the sum is measured.
INTERPOLATION_SHARE, COMPRESSION_SHARE, TRUNCATION_SHARE = 0.3, 0.3, 0.7
# A translation that misses its error budget is built once more, this much more accurately.
SECOND_TRY = 5.0
# The cross approximation stops after this many rows in a row that needed no correction.
CLEAN_ROWS = 6


class EntryError(NamedTuple):
    """An entry may be wrong by `absolute`, or by `relative` times its size if that is more."""

    absolute: float
    relative: float

    def at(self, values: Array) -> Array:
        return np.asarray(np.maximum(self.absolute, self.relative * np.abs(values)))


class Translation(NamedTuple):
    """K(x, y) = T(x) @ left.T @ right @ T(y), T being the polynomials of the listed degrees."""

    degrees: Array
    left: Array
    right: Array
    error: float
    """The largest error measured, among those beyond the relative accuracy."""


def interpolation_errors(
    kernel: Kernel, offsets: Array, width: float, max_order: int, relative: float
) -> Array:
    """Estimate, for each offset and axis, the error of interpolating at 0 to `max_order` nodes.

    The estimate is the tail of the Chebyshev series along lines through the target box, as seen
    from the near side, the middle and the far side of the source box. It is zero where it is
    within the `relative` accuracy.
    """
    count = max_order + 4
    nearest, farthest = np.maximum(offsets - 1, 0) ** 2, (offsets + 1) ** 2
    nearest = nearest.sum(axis=1, keepdims=True) - nearest
    farthest = farthest.sum(axis=1, keepdims=True) - farthest
    across = nearest[..., None] + (farthest - nearest)[..., None] * np.array([0, 0.004, 0.1, 1])
    along = offsets[..., None, None] + np.array([[-0.5], [0], [0.5]]) + chebyshev.nodes(count) / 2
    values = evaluate(kernel, (along[:, :, None] ** 2 + across[..., None, None]) * width**2)
    with np.errstate(all="ignore"):
        series = np.abs(values.reshape(-1, count) @ chebyshev.to_coefficients(count).T)
        tails = np.maximum.accumulate(series[:, ::-1], axis=1)[:, ::-1] / INTERPOLATION_SHARE
        tails[tails < relative * np.abs(values).min(axis=-1).reshape(-1, 1)] = 0
    tails = tails.reshape(*offsets.shape, -1, count).max(axis=2)[..., : max_order + 1]
    return np.asarray(np.where(np.isfinite(tails), tails, np.inf))


def orders_for(errors: Array, allowed: Array) -> Array:
    """Return the nodes that each offset needs along each axis, given the `interpolation_errors`."""
    return np.asarray(np.maximum((errors > allowed[:, None, None]).sum(axis=2), 2))


def build_translation(
    kernel: Kernel, profile: Profile, offset: Array, width: float, orders: Array, aim: EntryError
) -> Translation | None:
    """Approximate the kernel between a box and one `offset` widths away."""
    first = _attempt(kernel, profile, offset, width, orders, aim, 1.0)
    if first is None or first.error <= aim.absolute:
        return first
    second = _attempt(kernel, profile, offset, width, orders + 1, aim, SECOND_TRY)
    return second if second is not None and second.error < first.error else first


def _attempt(
    kernel: Kernel,
    profile: Profile,
    offset: Array,
    width: float,
    orders: Array,
    aim: EntryError,
    caution: float,
) -> Translation | None:
    factors = _factors_on_nodes(kernel, profile, offset, width, orders, aim, caution)
    if factors is None:
        return None
    rank = len(factors) // 2
    factors = chebyshev.along_each_axis([chebyshev.to_coefficients(k) for k in orders], factors)
    polynomials = [_test_polynomials(len(offset), order) for order in orders]
    exact = evaluate(kernel, _test_distances(offset) * (width / 2) ** 2)

    # Exchanging the boxes and mirroring them leaves the kernel as it is, so a moment matters as
    # much on one side as on the other.
    seen = chebyshev.along_each_axis(polynomials, factors[rank:])
    weight = np.abs((seen.T @ factors[:rank]) / aim.at(exact).min(axis=0)[:, None]).max(axis=0)
    ascending = np.argsort(weight)
    n_dropped = np.searchsorted(weight[ascending].cumsum()[:-1], TRUNCATION_SHARE / caution)
    factors[:, ascending[:n_dropped]] = 0
    kept = np.sort(ascending[n_dropped:])

    values = chebyshev.along_each_axis(polynomials, factors)
    errors = np.abs(values[:rank].T @ values[rank:] - exact)
    if not np.isfinite(errors).all():
        return None
    error = float(errors.max(initial=0.0, where=errors > aim.relative * np.abs(exact)))
    degrees = np.column_stack(np.unravel_index(kept, tuple(orders)))
    return Translation(degrees, factors[:rank, kept], factors[rank:, kept], error)


def _factors_on_nodes(
    kernel: Kernel,
    profile: Profile,
    offset: Array,
    width: float,
    orders: Array,
    aim: EntryError,
    caution: float,
) -> Array | None:
    """The rows of the left factor, then those of the right; None if the rank is too high."""
    nodes = chebyshev.grid([chebyshev.nodes(order) for order in orders])
    shift = np.zeros((3, 1))
    shift[: len(offset), 0] = 2 * offset
    targets, sources = nodes * (width / 2), (nodes + shift) * (width / 2)
    mirrored = evaluate(kernel, ((targets - sources[:, ::-1]) ** 2).sum(axis=0))
    # The error allowed between two nodes is about the geometric mean of that between each and
    # its mirror image. Dividing the matrix by it gives all entries one threshold.
    root = np.sqrt(aim.at(mirrored))
    roots = np.array([root, root[::-1]])
    factors = np.empty((2, min(MAX_RANK, len(root)) + 1, len(root)))
    rank = _cross_approximate(
        profile.address,
        profile.params,
        np.vstack([targets, 1 / roots[0]]),
        np.vstack([sources, 1 / roots[1]]),
        mirrored / root / root,
        COMPRESSION_SHARE / caution,
        factors[0],
        factors[1],
    )
    if not 0 < rank <= MAX_RANK:
        return None
    return np.asarray(factors[:, :rank] * roots[:, None]).reshape(2 * rank, -1)


@cache
def _test_line(d: int) -> Array:
    """Return both ends, and points between whose uneven angles avoid the nodes of every order."""
    steps = np.arange(TEST_POINTS[d], dtype=np.float64)
    steps[1:-1] += 0.7 * (steps[1:-1] * (5**0.5 - 1) / 2 % 1) - 0.35
    return np.asarray(np.cos(np.pi * steps / steps[-1]))


@cache
def _test_polynomials(d: int, order: int) -> Array:
    return chebvander(_test_line(d), order - 1)


def _test_distances(offset: Array) -> Array:
    """Return the squared distances, in half widths, between the test points of two boxes."""
    line, z = _test_line(len(offset)), np.zeros((1, 1))
    for step in offset:
        along = (line[:, None] - line - 2 * step) ** 2
        z = (z[:, None, :, None] + along[:, None]).reshape(len(z) * len(line), -1)
    return z


@jit_fast
def _cross_approximate(
    address: int,
    params: Array,
    targets: Array,
    sources: Array,
    mirrored: Array,
    threshold: float,
    left: Array,
    right: Array,
) -> int:
    """Fill rows of `left` and `right` until K - left.T @ right is small; return how many.

    Points have three rows of coordinates, and a fourth that scales their row or column of K.
    `mirrored` holds K between each target and its mirror image among the sources. Those entries
    span all distances in the block, so their residual shows which row to correct next.
    """
    n = len(mirrored)
    rank, clean = np.int64(0), 0
    while rank < len(left) and clean < CLEAN_ROWS:
        if clean == 0:
            i = _largest(mirrored)
        else:
            i = int(((rank + 1) * 0.7548776662 + clean * 0.6180339887) % 1.0 * n)
        row, column = right[rank], left[rank]
        _residual(address, params, targets, sources, left, right, rank, i, row)
        j = _largest(row)
        _residual(address, params, sources, targets, right, left, rank, j, column)
        # Moving to the column's largest entry keeps the factors from growing.
        if abs(column[_largest(column)]) > 2 * abs(row[j]):
            i = _largest(column)
            _residual(address, params, targets, sources, left, right, rank, i, row)
            j = _largest(row)
            _residual(address, params, sources, targets, right, left, rank, j, column)
        pivot = row[j]
        if not abs(pivot) > threshold:
            clean += 1
            continue
        for k in range(n):
            row[k] /= pivot
        for k in range(n):
            mirrored[k] -= column[k] * row[n - 1 - k]
        rank, clean = rank + 1, 0
    return int(rank)


@jit_fast
def _residual(
    address: int,
    params: Array,
    points: Array,
    others: Array,
    own: Array,
    other: Array,
    rank: int,
    i: int,
    out: Array,
) -> None:
    """Write what the first `rank` terms leave of the kernel between point i and the others."""
    x, y, z = points[0, i], points[1, i], points[2, i]
    for k in range(len(out)):
        dx, dy, dz = others[0, k] - x, others[1, k] - y, others[2, k] - z
        out[k] = dx * dx + dy * dy + dz * dz
    apply_profile(address, params, out, len(out))
    scale = points[3, i]
    for k in range(len(out)):
        out[k] *= scale * others[3, k]
    for term in range(rank):
        weight = own[term, i]
        for k in range(len(out)):
            out[k] -= weight * other[term, k]


@jit_fast
def _largest(values: Array) -> int:
    best, size = 0, 0.0
    for k in range(len(values)):
        if abs(values[k]) > size:
            best, size = k, abs(values[k])
    return best
