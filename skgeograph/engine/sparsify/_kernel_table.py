"""A distance kernel tabulated on a logarithmic grid, to steer sampling from compiled loops.

A lookup costs one shift and one load, whatever the kernel. The table only sets probabilities;
the weight of an edge always comes from the kernel itself.
"""

from typing import NamedTuple

import numpy as np

from ...kernels import Kernel
from ...utils.jit import inline
from ...utils.typing import Array

# A bin is a run of floats that agree in their exponent and eight more bits: 0.4 % wide at most.
_SHIFT = 52 - 8
# The table reaches this many halvings below the largest squared distance.
_OCTAVES = 128
# Values outside this range would overflow once they are divided by one another.
SMALLEST_WEIGHT = 1e-280
_LARGEST_WEIGHT = 1e200


class ProfileTable(NamedTuple):
    """|f| in each bin, and its largest value up to and from each bin."""

    values: Array
    up_to: Array
    onward: Array
    base: int


def tabulate(kernel: Kernel, points: Array) -> ProfileTable:
    """The table of a kernel over the squared distances that `points` can have."""
    largest = np.float64(4 * np.sum(np.ptp(points, axis=0) ** 2) or 1.0)
    top = (int(largest.view(np.int64)) >> _SHIFT) + 1
    base = max(top - (_OCTAVES << (52 - _SHIFT)), 1)
    edges = (np.arange(base, top + 1, dtype=np.int64) << _SHIFT).view(np.float64)
    with np.errstate(all="ignore"):
        at_edges = np.abs(kernel.profile(edges))
    # Negative and undefined values keep a chance, so that the pairs behind them are refused.
    at_edges[np.isnan(at_edges)] = _LARGEST_WEIGHT
    values = np.minimum(np.maximum(at_edges[1:], at_edges[:-1]), _LARGEST_WEIGHT)
    values[values < SMALLEST_WEIGHT] = 0
    onward = np.maximum.accumulate(values[::-1])[::-1].copy()
    return ProfileTable(values, np.maximum.accumulate(values), onward, base)


@inline
def _bin(table: ProfileTable, z: float) -> int:
    index = int(np.float64(z).view(np.int64) >> _SHIFT) - table.base
    return min(max(index, 0), len(table.values) - 1)


@inline
def value_at(table: ProfileTable, z: float) -> float:
    """About |f(z)|."""
    return table.values[_bin(table, z)]


@inline
def value_range(table: ProfileTable, near: float, far: float) -> tuple[float, float, float]:
    """The values at `near` and at `far`, and a bound on all values between them."""
    first, last = _bin(table, near), _bin(table, far)
    return table.values[first], table.values[last], min(table.onward[first], table.up_to[last])
