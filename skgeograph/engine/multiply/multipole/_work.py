"""What the parts of the method cost, counted in direct evaluations of one pair of points.

The constants are fitted to timings. They steer choices between ways that are all accurate.
"""

from typing import NamedTuple

import numpy as np

from ....kernels import Kernel
from ....utils.typing import Array

# The work of building the smallest translation, which is mostly Python's overhead.
LEAST_BUILD_WORK = 700_000
# How much slower a pair is when the kernel's profile is a call to NumPy.
CALLBACK_PAIR_WORK = 5.0
# Set-up is weighed against the work that it saves in this many products.
EXPECTED_PRODUCTS = 8.0


class Usage(NamedTuple):
    """How the set-up will be used."""

    n_products: float
    pair_work: float
    """The work of one pair of points, where that of a translation is `translation_work`."""

    @classmethod
    def of_products(cls, kernel: Kernel) -> "Usage":
        return cls(EXPECTED_PRODUCTS, 1.0 if kernel._formula() else CALLBACK_PAIR_WORK)


def digits_of(tol: float) -> float:
    """The decimal digits that `tol` asks for, as far as double precision has them."""
    return float(np.clip(-np.log10(tol), 1, 13))


def translation_work(n_moments: Array | float, rank: Array | float) -> Array | float:
    """Using a translation both ways: matrix products, gathers and scatters."""
    return 150 + n_moments * (3.5 + 0.3 * rank)


def typical_translation_work(d: int, tol: float) -> float:
    """`translation_work` for a kernel like 1 / distance, with a share of its boxes' own work."""
    digits = digits_of(tol)
    if d == 1:
        return 1000.0
    if d == 2:
        return 300 + float(translation_work((2 + digits) ** 2, 3 * digits))
    return float(translation_work(0.35 * (2.5 + digits) ** 3, 0.55 * (2 + digits) ** 2))


def expected_translation_work(orders: Array) -> Array:
    """`translation_work` before the translation is built, from its nodes along each axis."""
    n_nodes = np.prod(orders, axis=-1)
    return np.asarray(translation_work(0.3 * n_nodes, 1.3 * n_nodes**0.5))


def build_work(orders: Array) -> Array:
    """Building a translation with these nodes along each axis."""
    n_nodes = np.prod(orders, axis=-1)
    return np.asarray(LEAST_BUILD_WORK + n_nodes * (3000 + 5 * n_nodes))


def max_orders(d: int, tol: float) -> tuple[int, int]:
    """The most nodes an axis for boxes apart, and for boxes that touch.

    Past these, dividing the boxes costs less; sooner if they touch, as the rank is then high.
    """
    digits = digits_of(tol)
    if d == 3:
        return int(1.6 * digits + 6), int(0.8 * digits + 4)
    return int(2 * digits + 10), int(1.5 * digits + 4)
