"""The compiled loops of the Gauss transform's expansions.

A box holds, for each column, Chebyshev coefficients with one index an axis. Every order is a
multiple of four, so that the loops work on 4 x 4 tiles of the last two axes. A *plane* is one
choice of the indices on the axes before those, and ``depths[plane, a // 4]`` says how many indices
on the last axis are worth keeping.

Points are taken `CHUNK` at a time, one to a lane. The scratch array `basis` has one *group* for
each `LANES` points, which holds a vector for each degree of each axis.

These loops are most of what a first fit compiles. numba compiles `min` and the indexing of a tuple
by a constant as functions of their own, so shapes are unpacked, and `min_index` is used.

The arrays that the loops share have these shapes:

============================  ===========================================================
``coordinates``, ``rows``     (d, n_slots) and (n_slots,), as in `Layout`
``bounds``, ``centres``       (n_pieces + 1,) and (d, n_pieces): slots and box centres
``widths``, ``orders``        (d,): the boxes' sides and Chebyshev orders
``planes``, ``depths``        (n_planes, d - 2) and (n_planes, orders[-2] / 4)
``moments``, ``series``       (n_boxes, n_columns, prod(orders))
``V``, ``result``             (n_points, any), of which n_columns from `first_column` count
============================  ===========================================================
"""

import numpy as np

from ....utils.jit import jit_bare, jit_inner
from ....utils.typing import Array
from .._simd import (
    REGISTER_LANES,
    add_totals,
    as_written,
    larger,
    min_index,
    prefetch,
    smaller,
    store,
    store_four,
    vector_makers,
)

LANES = REGISTER_LANES
repeat, load, spread = vector_makers(LANES)
# The basis of this many points fills the first-level cache.
CHUNK = 128
# `evaluate` takes two groups at a time, so loops may read this far beyond a box's last point.
OVERRUN = 16


@jit_inner
def fill_basis(
    coordinates: Array,
    first: int,
    n_groups: int,
    centres: Array,
    box: int,
    widths: Array,
    orders: Array,
    stride: int,
    basis: Array,
) -> None:
    """Chebyshev polynomials of the points from `first` on, in the frame of `box`."""
    _, n_slots = coordinates.shape
    one, minus_one, offset = repeat(1.0), repeat(-1.0), 0
    for axis in range(len(orders)):
        centre, scale = repeat(centres[axis, box]), repeat(2.0 / widths[axis])
        for group in range(n_groups):
            x = load(coordinates, axis * n_slots + first + group * LANES)
            # Spare lanes hold points of other boxes, whose polynomials could overflow.
            x = smaller(larger((x - centre) * scale, minus_one), one)
            # T(k + 2) = 2 T(2) T(k) - T(k - 2) runs the even and odd degrees side by side.
            square = (x + x) * x - one
            even, odd, last_even, last_odd, step = one, x, square, x, square + square
            at = group * stride + offset
            for degree in range(0, orders[axis], 2):
                as_written()
                store(basis, at + degree * LANES, even)
                store(basis, at + (degree + 1) * LANES, odd)
                even, last_even = step * even - last_even, even
                odd, last_odd = step * odd - last_odd, odd
        offset += orders[axis] * LANES


@jit_bare
def accumulate(
    coordinates: Array,
    rows: Array,
    bounds: Array,
    centres: Array,
    widths: Array,
    orders: Array,
    planes: Array,
    depths: Array,
    V: Array,
    first_column: int,
    moments: Array,
    first: int,
    last: int,
    basis: Array,
    work: Array,
) -> None:
    """Sum charge times basis over the points of each piece in [first, last), into `moments`.

    `planes[plane]` has the positions in a group of the vectors whose product is the plane's factor.
    """
    _, n_columns, size = moments.shape
    n_planes, n_outer_axes = planes.shape
    _, row_length = V.shape
    height, depth = orders[-2], orders[-1]
    stride = len(basis) // (CHUNK // LANES)
    deep = stride - depth * LANES
    high = deep - height * LANES
    weights, scaled, charges, zero = 0, CHUNK, 5 * CHUNK, repeat(0.0)
    for piece in range(first, last):
        for at in range(piece * n_columns * size, (piece + 1) * n_columns * size, LANES):
            as_written()
            store(moments, at, zero)
        for start in range(bounds[piece], bounds[piece + 1], CHUNK):
            count = min_index(CHUNK, bounds[piece + 1] - start)
            n_groups = (count + LANES - 1) // LANES
            fill_basis(coordinates, start, n_groups, centres, piece, widths, orders, stride, basis)
            ahead, end = start + count, min_index(start + count + CHUNK, bounds[-1])
            for i in range(count):
                row = np.uintp(rows[np.uintp(start + i)])
                for column in range(n_columns):
                    as_written()
                    work[np.uintp(charges + column * CHUNK + i)] = V[
                        row, np.uintp(first_column + column)
                    ]
            for column in range(n_columns):
                for i in range(count, n_groups * LANES):
                    as_written()
                    work[charges + column * CHUNK + i] = 0.0
                for plane in range(n_planes):
                    for group in range(n_groups):
                        weight = load(work, charges + column * CHUNK + group * LANES)
                        for axis in range(n_outer_axes):
                            as_written()
                            weight = weight * load(basis, group * stride + planes[plane, axis])
                        store(work, weights + group * LANES, weight)
                    for a in range(0, height, 4):
                        if depths[plane, a >> 2] == 0:
                            break
                        for group in range(n_groups):
                            weight = load(work, weights + group * LANES)
                            for k in range(4):
                                factor = load(basis, group * stride + high + (a + k) * LANES)
                                store(work, scaled + (4 * group + k) * LANES, weight * factor)
                        for b in range(0, depths[plane, a >> 2], 4):
                            # Rows lie anywhere in V; the next chunk's arrive during the arithmetic.
                            for _ in range(min_index(16, end - ahead)):
                                as_written()
                                prefetch(V, rows[np.uintp(ahead)] * row_length + first_column)
                                ahead += 1
                            for k in range(0, 4, 2):
                                as_written()
                                s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = zero
                                for group in range(n_groups):
                                    as_written()
                                    at = scaled + (4 * group + k) * LANES
                                    u, v = load(work, at), load(work, at + LANES)
                                    at = group * stride + deep + b * LANES
                                    y = load(basis, at)
                                    s0, t0 = s0 + u * y, t0 + v * y
                                    y = load(basis, at + LANES)
                                    s1, t1 = s1 + u * y, t1 + v * y
                                    y = load(basis, at + 2 * LANES)
                                    s2, t2 = s2 + u * y, t2 + v * y
                                    y = load(basis, at + 3 * LANES)
                                    s3, t3 = s3 + u * y, t3 + v * y
                                at = (piece * n_columns + column) * size
                                at += (plane * height + a + k) * depth + b
                                add_totals(moments, at, s0, s1, s2, s3)
                                add_totals(moments, at + depth, t0, t1, t2, t3)


@jit_bare
def translate(
    source: Array, links: Array, matrices: Array, target: Array, first: int, last: int
) -> None:
    """Apply the kernel along the leading axis, which becomes the last, for boxes [first, last).

    Box i of `target` sums ``matrices[k]`` applied to box ``links[i, k]`` of `source`, unless that
    is negative. The matrices' rows are padded to whole vectors.
    """
    _, n_columns, size = target.shape
    n_links, order, padded = matrices.shape
    rest, zero = size // order, repeat(0.0)
    for box in range(first, last):
        for column in range(n_columns):
            for low in range(0, rest, 8):
                # With four rows left, the upper four sums repeat the lower four.
                up = 4 if low + 4 < rest else 0
                for lane in range(0, order, LANES):
                    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zero
                    for k in range(n_links):
                        if links[box, k] < 0:
                            continue
                        at = (links[box, k] * n_columns + column) * size + low
                        for a in range(order):
                            as_written()
                            x = load(matrices, (k * order + a) * padded + lane)
                            s0 += x * spread(source, at)
                            s1 += x * spread(source, at + 1)
                            s2 += x * spread(source, at + 2)
                            s3 += x * spread(source, at + 3)
                            s4 += x * spread(source, at + up)
                            s5 += x * spread(source, at + up + 1)
                            s6 += x * spread(source, at + up + 2)
                            s7 += x * spread(source, at + up + 3)
                            at += rest
                    at = (box * n_columns + column) * size + low * order + lane
                    sums = ((s0, s4), (s1, s5), (s2, s6), (s3, s7))
                    for k in range(4):
                        lower, upper = sums[k]
                        if lane + LANES <= order:
                            store(target, at + k * order, lower)
                            store(target, at + (k + up) * order, upper)
                        else:
                            store_four(target, at + k * order, lower)
                            store_four(target, at + (k + up) * order, upper)


@jit_bare
def evaluate(
    coordinates: Array,
    rows: Array,
    bounds: Array,
    centres: Array,
    widths: Array,
    orders: Array,
    planes: Array,
    depths: Array,
    slots: Array,
    series: Array,
    first_column: int,
    result: Array,
    first: int,
    last: int,
    basis: Array,
    work: Array,
) -> None:
    """Add the value of ``series[slots[piece]]`` at the points of each piece in [first, last)."""
    _, n_columns, size = series.shape
    n_planes, n_outer_axes = planes.shape
    _, row_length = result.shape
    height, depth = orders[-2], orders[-1]
    stride = len(basis) // (CHUNK // LANES)
    deep = stride - depth * LANES
    high = deep - height * LANES
    zero = repeat(0.0)
    for piece in range(first, last):
        if slots[piece] < 0:
            continue
        for start in range(bounds[piece], bounds[piece + 1], CHUNK):
            count = min_index(CHUNK, bounds[piece + 1] - start)
            n_groups = 2 * ((count + 2 * LANES - 1) // (2 * LANES))
            fill_basis(coordinates, start, n_groups, centres, piece, widths, orders, stride, basis)
            for column in range(n_columns):
                origin = (slots[piece] * n_columns + column) * size
                for group in range(0, n_groups, 2):
                    if column == 0:
                        for i in range(group * LANES, min_index((group + 2) * LANES, count)):
                            as_written()
                            at = rows[np.uintp(start + i)] * row_length + first_column
                            prefetch(result, at)
                    left, right = group * stride, (group + 1) * stride
                    left_total = right_total = zero
                    for plane in range(n_planes):
                        left_sum = right_sum = zero
                        for a in range(0, height, 4):
                            if depths[plane, a >> 2] == 0:
                                break
                            l0 = l1 = l2 = l3 = r0 = r1 = r2 = r3 = zero
                            at = origin + (plane * height + a) * depth
                            for b in range(depths[plane, a >> 2]):
                                as_written()
                                x = load(basis, left + deep + b * LANES)
                                y = load(basis, right + deep + b * LANES)
                                c = spread(series, at + b)
                                l0, r0 = l0 + c * x, r0 + c * y
                                c = spread(series, at + depth + b)
                                l1, r1 = l1 + c * x, r1 + c * y
                                c = spread(series, at + 2 * depth + b)
                                l2, r2 = l2 + c * x, r2 + c * y
                                c = spread(series, at + 3 * depth + b)
                                l3, r3 = l3 + c * x, r3 + c * y
                            at = left + high + a * LANES
                            l0 = l0 * load(basis, at) + l1 * load(basis, at + LANES)
                            l2 = l2 * load(basis, at + 2 * LANES) + l3 * load(basis, at + 3 * LANES)
                            at += stride
                            r0 = r0 * load(basis, at) + r1 * load(basis, at + LANES)
                            r2 = r2 * load(basis, at + 2 * LANES) + r3 * load(basis, at + 3 * LANES)
                            left_sum, right_sum = left_sum + (l0 + l2), right_sum + (r0 + r2)
                        for axis in range(n_outer_axes):
                            as_written()
                            left_sum = left_sum * load(basis, left + planes[plane, axis])
                            right_sum = right_sum * load(basis, right + planes[plane, axis])
                        left_total, right_total = left_total + left_sum, right_total + right_sum
                    store(work, column * CHUNK + group * LANES, left_total)
                    store(work, column * CHUNK + (group + 1) * LANES, right_total)
            for i in range(count):
                row = np.uintp(rows[np.uintp(start + i)])
                for column in range(n_columns):
                    as_written()
                    result[row, np.uintp(first_column + column)] += work[
                        np.uintp(column * CHUNK + i)
                    ]
