"""The logarithm of a kernel density, with a small absolute error however low the density is.

A fast product's error is relative to its largest result. It answers the queries whose density is
not far below that. Each other query gets its own sum, which is kept in logarithms: over a tree of
boxes in few features, and over every point in many.

References
----------
A. G. Gray and A. W. Moore, "Nonparametric density estimation: toward computational tractability",
2003.
"""

from functools import cached_property

import numpy as np

from ...kernels import Threshold
from ...utils.pairwise import FEW_FEATURES, squared_distances
from ...utils.parallel import ordered_map, run_all, slices
from ...utils.typing import Array
from ..geometry.binary_tree import Tree, box_tree
from ..multiply.adjacency import checked_apply
from ..plan import (
    NO_SOLVE,
    Plan,
    Step,
    Workload,
    announce_direct,
    choose_product,
    make_problem,
    make_product,
    multiply_step,
)
from ._tree_loops import log_sums
from .shapes import SHAPES, log_profile, log_volume, unbounded_kernel

# NumPy sums this many kernel values in a tenth of a second, and compiling takes seconds.
_NUMPY_ENTRIES = 2**22
# The product answers down to this fraction of the largest density, if its finest tolerance allows.
_PRODUCT_RANGE = 1e-5
_FINEST_PRODUCT = 1e-10
# Sums below this may have lost terms to underflow.
_LEAST_SUM = 1e-280
_TREE_TASK = 128
_BLOCK = (128, 2048)


class Density:
    """The density of weighted points, (n_points, n_features), under one of the SHAPES."""

    def __init__(self, X: Array, masses: Array, shape: str, bandwidth: float) -> None:
        self.X = X
        self.weights = masses / masses.sum()
        self.shape = shape
        self.bandwidth = bandwidth
        self.kernel = unbounded_kernel(shape, bandwidth)

    def log_at(self, queries: Array, tol: float, n_threads: int) -> Array:
        """The logarithm of the density at each query, within tol."""
        n, d = self.X.shape
        logs = np.empty(len(queries))
        rest = np.arange(len(queries))
        if self.kernel is not None and n * len(queries) > _NUMPY_ENTRIES:
            accuracy = max(tol * _PRODUCT_RANGE, _FINEST_PRODUCT)
            sums = self._by_product(queries, accuracy, n_threads)
            trusted = sums * -np.expm1(-tol) > max(accuracy * sums.max(), _LEAST_SUM)
            np.log(sums, out=logs, where=trusted)
            rest = rest[~trusted]
        if d <= FEW_FEATURES and n * len(rest) > _NUMPY_ENTRIES:
            logs[rest] = self._by_tree(queries[rest], tol, n_threads)
        elif len(rest):
            logs[rest] = self._by_blocks(queries[rest], n_threads)
        return logs - log_volume(self.shape, d) - d * np.log(self.bandwidth)

    def plan(self, tol: float, n_threads: int) -> Plan:
        """How the density at all of its own points would be summed."""
        n, d = self.X.shape
        own = "a tree of boxes" if d <= FEW_FEATURES else "every point"
        if self.kernel is None:
            method = "tree" if d <= FEW_FEATURES and n * n > _NUMPY_ENTRIES else "direct"
            multiply = Step(method, False, f"A kernel of bounded support is summed over {own}.")
        else:
            accuracy = max(tol * _PRODUCT_RANGE, _FINEST_PRODUCT)
            problem = make_problem(self.X, self.kernel, None, accuracy, n_threads)
            step = multiply_step(problem, choose_product(problem, "auto", Workload(1))[0])[0]
            reason = f"{step.reason} A query of far lower density gets its own sum over {own}."
            multiply = Step(step.method, step.near_linear, reason)
        sparsify = Step("none", True, "A density needs no sparsifier.")
        return Plan(multiply, sparsify, NO_SOLVE)

    def _by_product(self, queries: Array, accuracy: float, n_threads: int) -> Array:
        # At the points themselves the matrix is symmetric, which halves the work.
        sources = None if np.array_equal(queries, self.X) else self.X
        problem = make_problem(queries, self.kernel, sources, accuracy, n_threads)
        product = make_product(problem, "auto", Workload(1))
        return checked_apply(product, self.weights[:, None])[:, 0]

    @cached_property
    def _tree(self) -> tuple[Tree, Array, Array, Array]:
        """The tree, its boxes, their masses, and the weights of its points."""
        tree, boxes = box_tree(self.X)
        weights = self.weights[tree.order]
        return tree, boxes, tree.reduce(np.add, weights), weights

    def _by_tree(self, queries: Array, tol: float, n_threads: int) -> Array:
        tree = self._tree
        kernel = SHAPES.index(self.shape), self.bandwidth**-2.0, float(min(tol, 0.5))
        logs = np.empty(len(queries))

        def answer(rows: slice) -> None:
            stack = np.empty(tree[0].height + 1, np.int64)
            log_sums(*tree, *kernel, queries[rows], stack, logs[rows])

        run_all(answer, slices(len(queries), _TREE_TASK), n_threads)
        return logs

    def _by_blocks(self, queries: Array, n_threads: int) -> Array:
        kernel = self.kernel or Threshold(self.bandwidth)
        announce_direct(make_problem(queries, kernel, self.X, 1e-12, n_threads), Workload(1))
        down, across = slices(len(queries), _BLOCK[0]), slices(len(self.X), _BLOCK[1])
        tasks = [(rows, columns) for rows in down for columns in across]

        def partial_logs(task: tuple[slice, slice]) -> Array:
            rows, columns = task
            z = squared_distances(
                queries[rows], self.X[columns], by_differences=self.kernel is None
            )
            terms = log_profile(self.shape, z / self.bandwidth**2)
            peaks = np.nan_to_num(terms.max(axis=1))
            terms -= peaks[:, None]
            with np.errstate(divide="ignore"):
                return peaks + np.log(np.exp(terms, out=terms) @ self.weights[columns])

        logs = np.full(len(queries), -np.inf)
        for (rows, _), part in zip(tasks, ordered_map(partial_logs, tasks, n_threads)):
            logs[rows] = np.logaddexp(logs[rows], part)
        return logs
