"""Products with a non-negative kernel in which every row keeps its own significant digits.

A fast product's error is relative to its largest row. That is not enough where rows are normalised
afterwards, so the rows far below the largest are multiplied again, as a problem of their own.
"""

from dataclasses import replace

import numpy as np

from ...utils.typing import Array
from ..multiply.adjacency import checked_apply
from ..multiply.base import Problem, Product
from ..plan import Workload, choose_product, make_product

# A row is trusted if the bound on its error is below this fraction of its sum.
ROW_ERROR = 1e-4
# Each round gains a few orders of magnitude. What is left after these is summed pair by pair.
_FAST_ROUNDS = 3
# At this tolerance a direct product leaves out only what would underflow.
_EXACT_TOL = 1e-280


def rowwise_apply(product: Product, V: Array) -> Array:
    """``A @ V`` for a non-negative A and V, each row within `ROW_ERROR` of that row's sum."""
    problem = product.problem
    result = checked_apply(product, V)
    doubtful = np.flatnonzero(_is_doubtful(result, problem.tol))
    for _ in range(_FAST_ROUNDS):
        if not len(doubtful):
            break
        result[doubtful], exact = _apply_to_rows(problem, doubtful, V, exact=False)
        doubtful = doubtful[:0] if exact else doubtful[_is_doubtful(result[doubtful], problem.tol)]
    if len(doubtful):
        result[doubtful] = _apply_to_rows(problem, doubtful, V, exact=True)[0]
    return np.maximum(result, 0, out=result)


def _is_doubtful(rows: Array, tol: float) -> Array:
    sums = rows @ np.ones(rows.shape[1])
    return ROW_ERROR * sums < tol * sums.max()


def _apply_to_rows(problem: Problem, rows: Array, V: Array, *, exact: bool) -> tuple[Array, bool]:
    """The listed rows of ``A @ V``, and whether every pair was summed for them."""
    targets = problem.targets[rows]
    parts = [(replace(problem, targets=targets, zero_diagonal=False), V)]
    if problem.zero_diagonal:
        # Subtracting a row's own term afterwards would cancel the digits that are wanted.
        others = V.copy()
        others[rows] = 0
        parts = [
            (parts[0][0], others),
            (replace(problem, targets=targets, sources=targets), V[rows]),
        ]
    workload = Workload(1, V.shape[1])
    total = np.zeros((len(rows), V.shape[1]))
    all_pairs = True
    for part, charges in parts:
        method = choose_product(part, "auto", workload)[0]
        if method == "direct" or (exact and method != "dense"):
            product = make_product(replace(part, tol=_EXACT_TOL), "direct", workload)
        else:
            product = make_product(part, "auto", workload)
            all_pairs &= method == "dense"
        total += checked_apply(product, charges)
    return total, all_pairs
