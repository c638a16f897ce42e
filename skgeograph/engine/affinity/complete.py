"""The complete kernel graph as the solvers see it: true products beside a stored coarse graph.

The coarse graph is a sparsifier. Where many points lie within a bandwidth of each other, they are
first merged in grid cells, and only the far smaller graph of the cells is stored. On functions
that vary inside cells the Laplacian is then nearly its diagonal, so the diagonal and the coarse
graph together precondition it as well as a sparsifier of all the points would.
"""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...kernels import Kernel
from ...utils.limits import LONG_WAIT
from ...utils.typing import Array, Points
from ..geometry.coarsen import cell_sums, centroids, grid_cells
from ..linalg.cg import Operator
from ..linalg.cholesky import factorize
from ..multiply.adjacency import Adjacency, not_finite
from ..multiply.base import Problem
from ..multiply.direct import DirectProduct
from ..plan import (
    ITERATING,
    Plan,
    Workload,
    announce_direct,
    choose_product,
    choose_sparsifier,
    explain,
    make_product,
    method_of,
)
from ..solve.base import Choice, Graph, StoredGraph
from ..sparsify import Cloud, sketch

# Products in float64 cannot be asked for more than this.
FINEST_TOL = 1e-13
# Side of the coarse graph's cells, in bandwidths, and the share of the points that they must save.
_COARSE_SIDE = 0.5
_LEAST_SAVING = 0.5
# Wider cells precondition as well if they make the graph small enough to store densely, and then
# no sparsifier is compiled or run.
_WIDER_SIDES = (0.625, 0.75)
# Beyond this many dimensions, cells smaller than a bandwidth hold single points.
_CELL_DIMENSIONS = 6
# A coarse graph of up to this many nodes is a dense matrix.
_DENSE_NODES = 1000
# Entries of the kernel matrix that are inspected for negative weights.
_INSPECTED = 1 << 22


def bandwidth(kernel: Kernel) -> float | None:
    """The distance at which a bounded, falling kernel has fallen to 1/e, if it is such a one."""
    facts = kernel.facts
    if facts.argument != "distance" or facts.trend >= 0 or facts.singular or not facts.continuous:
        return None
    z = 2.0 ** np.arange(-1000, 1000, 0.25)
    fallen = kernel._values(z) <= kernel._values(np.zeros(1))[0] / np.e
    return float(np.sqrt(z[fallen.argmax()])) if fallen.any() else None


def kernel_cells(X: Points, kernel: Kernel, side: float) -> Array | None:
    """Cells whose side is `side` bandwidths, or None if they would merge few points."""
    width = None if sp.issparse(X) or X.shape[1] > _CELL_DIMENSIONS else bandwidth(kernel)
    if width is None:
        return None
    cells = grid_cells(X, side * width)
    return cells if cells.max() < (1 - _LEAST_SAVING) * len(X) else None


def _coarse_cells(X: Points, kernel: Kernel) -> Array | None:
    """The cells of the preconditioner, or None if it keeps every point."""
    cells = kernel_cells(X, kernel, _COARSE_SIDE)
    if cells is None or cells.max() < _DENSE_NODES:
        return cells
    for side in _WIDER_SIDES:
        if cells.max() * (_COARSE_SIDE / side) ** X.shape[1] < _DENSE_NODES:
            wider = kernel_cells(X, kernel, side)
            if wider is not None and wider.max() < _DENSE_NODES:
                return wider
    return cells


def require_nonnegative(problem: Problem, weights: Array | None = None) -> None:
    """Refuse a graph with negative weights, judging by `weights` or else by a sample of rows."""
    kernel = problem.kernel
    if kernel.facts.nonnegative:
        return
    if weights is None:
        m, n = problem.shape
        rows = np.unique(np.linspace(0, m - 1, max(4, min(m, _INSPECTED // n))).astype(int))
        weights = kernel.block(problem.targets[rows], problem.sources)
        if problem.symmetric:
            weights[np.arange(len(rows)), rows] = 0
    if weights.min() < -1e-12 * weights.max():
        raise ValueError(
            f"{kernel!r} gives negative weights on these points (down to {weights.min():.3g}), "
            "and a graph Laplacian needs weights of at least zero. Use a kernel such as Gaussian, "
            "or metric='cosine' in an estimator to compare directions."
        )


def dense_weights(problem: Problem, masses: Array | None) -> Array:
    """The graph's whole matrix, for a small problem."""
    W = problem.kernel.block(problem.sources, problem.sources)
    np.fill_diagonal(W, 0)
    if not np.isfinite(W).all():
        raise not_finite(problem)
    require_nonnegative(problem, W)
    W[np.finfo(float).tiny ** 0.9 > W] = 0
    if masses is not None:
        W *= np.outer(masses, masses)
    return W


class ImplicitGraph(Graph):
    """W[i, j] = m[i] m[j] K(x[i], x[j]), never formed."""

    is_exact = False

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        masses: Array | None = None,
        loops: Array | None = None,
        *,
        product: str = "auto",
        sparsifier: str = "auto",
        workload: Workload = ITERATING,
    ) -> None:
        require_nonnegative(problem)
        n = problem.shape[0]
        # The coarse graph comes before any product, and must not delay the warning.
        slow = DirectProduct.cost(problem).total(*workload) > LONG_WAIT
        if slow and choose_product(problem, product, workload)[0] == "direct":
            announce_direct(problem, workload)
        self.problem, self._weights, self._rng = problem, masses, rng
        self.masses = np.broadcast_to(1.0, n) if masses is None else masses
        self.loops = np.broadcast_to(0.0, n) if loops is None else loops
        self._product, self._sparsifier, self._workload = product, sparsifier, workload
        self.n_threads = problem.n_threads
        self.choices = {}
        # The product that was set up last, by its tolerance. Copies from `with_tol` share it.
        self._latest: dict[float, Adjacency] = {}
        self._accepts_finer = True

    @cached_property
    def _adjacency(self) -> Adjacency:
        for tol, adjacency in list(self._latest.items()):
            if tol == self.problem.tol or self._accepts_finer:
                return adjacency
        product = make_product(self.problem, self._product, self._workload)
        named = self._product != "auto"
        reason = "It was asked for." if named else "Its predicted time is the least."
        self.choices["multiply"] = Choice(method_of(product), reason)
        adjacency = Adjacency(product, self._weights)
        self._latest.clear()
        self._latest[self.problem.tol] = adjacency
        return adjacency

    def plan(self) -> Plan:
        """The product and the preconditioner that have run, on this graph or on a part of it."""
        product = self.choices["multiply"].method if "multiply" in self.choices else "none"
        sparsifier = self.choices["sparsify"].method if "sparsify" in self.choices else "dense"
        return explain(self.problem, product, sparsifier, "pcg")

    @cached_property
    def degrees(self) -> Array:
        return np.maximum(self._adjacency.degrees, 0)

    def adjacency(self, V: Array) -> Array:
        return self._adjacency.apply(V)

    def with_tol(self, tol: float) -> "ImplicitGraph":
        # Whole powers of ten, so that similar requests share one set-up.
        tol = min(self.problem.tol, float(10 ** np.floor(np.log10(max(tol, FINEST_TOL)))))
        twin = copy.copy(self)
        twin.__dict__["_coarse"] = self._coarse
        # Its answers must not depend on which tolerances were asked for before.
        twin._accepts_finer = False
        if tol < self.problem.tol or self._accepts_finer:
            twin.problem = replace(self.problem, tol=tol)
            for name in ("_adjacency", "degrees", "shifted_preconditioner"):
                twin.__dict__.pop(name, None)
        return twin

    def subgraph(self, keep: Array) -> "ImplicitGraph":
        """The graph on the nodes of a mask, which must not split a cell of the coarse graph."""
        X = self.problem.sources[keep]
        child = ImplicitGraph(
            replace(self.problem, targets=X, sources=X),
            self._rng,
            None if self._weights is None else self._weights[keep],
            self.loops[keep],
            product=self._product,
            sparsifier=self._sparsifier,
            workload=self._workload,
        )
        child.choices = self.choices
        stored, cells = self._coarse
        if cells is not None:
            kept_cells = np.bincount(cells, keep) > 0
            cells = (np.cumsum(kept_cells) - 1)[cells[keep]]
            keep = kept_cells
        child.__dict__["_coarse"] = stored.subgraph(keep), cells
        return child

    @property
    def coarse_graph(self) -> StoredGraph:
        return self._coarse[0]

    @property
    def coarse_index(self) -> Array | None:
        return self._coarse[1]

    @cached_property
    def _coarse(self) -> tuple[StoredGraph, Array | None]:
        """Choose and build the coarse graph: of cells or of points, and dense or sparsified."""
        X, kernel = self.problem.sources, self.problem.kernel
        masses, loops = self._weights, self.loops
        automatic = self._sparsifier == "auto"
        cells = _coarse_cells(X, kernel) if automatic else None
        if cells is not None:
            X, masses = centroids(X, cells, self._weights)
            inside = masses**2 - np.bincount(cells, self.masses**2)
            loops = np.bincount(cells, loops) + np.maximum(inside, 0) * kernel.diagonal(X)
        if automatic and X.shape[0] <= _DENSE_NODES:
            W = dense_weights(replace(self.problem, targets=X, sources=X), masses)
            choice = Choice("dense", f"{len(W):,} points are few enough to store every edge.")
            if cells is not None:
                choice = Choice(
                    "cells", f"The preconditioner merges the points in {len(W):,} cells."
                )
        else:
            cloud = Cloud(X, kernel, masses, self.problem.n_threads)
            method = choose_sparsifier(cloud, self._sparsifier)
            W = sketch(cloud, method, self._rng)
            nodes = "points" if cells is None else "cells"
            choice = Choice(
                method, f"The preconditioner is a sparsifier of {X.shape[0]:,} {nodes}."
            )
        self.choices["sparsify"] = choice
        return StoredGraph(W, masses, loops, n_threads=self.n_threads, choices=self.choices), cells

    def preconditioner(self, ground: Array | None, free: Array | None = None) -> Operator:
        stored, cells = self._coarse
        if cells is None:
            # True products are dear, so the factor pays even where the diagonal would do.
            return stored.factor(ground, free)
        peak = self.problem.kernel.diagonal(self.problem.sources[:1])[0]
        open_rows = np.ones(len(cells)) if free is None else free.astype(np.float64)
        if free is None:
            coarse = stored.factor(None if ground is None else np.bincount(cells, ground))
        else:
            share = np.bincount(cells, self.masses * open_rows) / stored.masses
            tied = share * (stored.W @ (1 - share) + (1 - share) * stored.masses**2 * peak)
            if ground is not None:
                tied += np.bincount(cells, ground * open_rows)
            scale = sp.diags_array(share)
            coarse = factorize(
                scale @ stored.W @ scale, np.maximum(tied, 0), n_threads=self.n_threads
            )
        diagonal = self.degrees + self.masses**2 * peak + (0 if ground is None else ground)
        totals = np.bincount(cells, diagonal * open_rows)[:, None]
        totals[totals == 0] = np.inf
        diagonal, open_rows = diagonal[:, None], open_rows[:, None]

        def two_level(R: Array) -> Array:
            sums = cell_sums(cells, R)
            Z = (coarse(sums) - sums / totals).take(cells, axis=0)
            Z += R / diagonal
            return Z if free is None else Z * open_rows

        return two_level
