"""The Laplacian eigenvectors of an affinity, with scikit-learn's conventions.

The diagonal of the affinity is ignored. With degrees D, the vectors solve L x = lambda D x and have
x' D x = 1; without normalisation they solve L x = lambda x and have length one. A node without
edges has the eigenvalue 1 when normalised, and so does not claim a cluster.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ...kernels import Gaussian, Kernel
from ...utils.typing import Array, Points, Weights
from ...utils.validation import check_points, compact_csr
from ..affinity.complete import ImplicitGraph
from ..affinity.rowwise import rowwise_apply
from ..affinity.stored import can_store, stored_matrix, storing_pays
from ..linalg.cg import Operator
from ..linalg.eigh import thin_product
from ..linalg.lanczos import block_width
from ..multiply.adjacency import checked_apply
from ..multiply.base import Problem
from ..plan import Workload, make_problem, make_product
from ..solve.base import Graph, StoredGraph
from .eigen import smallest_eigenpairs
from .signed import DENSE_NODES, ROUNDING, ScaledLaplacian, suits_lanczos

# The residuals asked of a stored graph, and of an implicit one, whose products cost more.
_STORED_TOL = 1e-5
_IMPLICIT_TOL = 1e-4
# The tolerances of products: the finest on offer, and that of the degrees and a first solve.
_FINEST_TOL = 1e-13
_FIRST_TOL = 1e-7
# Lanczos is tried before a factorisation from this typical number of edges a node, judged on a
# sample of a dense graph. Such graphs often have wide gaps in their spectra, and costly factors.
_LANCZOS_DEGREE = 60
_SAMPLED_NODES = 100
# It gets between these many steps. A dense factor takes as long as one step for each so many nodes
# per vector of the block.
_LEAST_STEPS, _MOST_STEPS = 10, 60
_NODES_PER_STEP = 10
# A degree below this fraction of the largest is lost in the errors of Lanczos and fast products.
_NEGLIGIBLE_DEGREE = 1e-7
# Such a node just follows the others if this fraction of its degree comes from them.
_FOLLOWING = 0.99
# Smaller weights would make products subnormal, which processors handle very slowly.
_LEAST_WEIGHT = 1e-277
# Products of a typical solve; seconds on two cores for a multiply-add of a dense factorisation,
# and for each point of a sparsifier and its factor.
_PRODUCTS = 15
_FACTOR_SECONDS = 2e-11
_SPARSIFIER_SECONDS = 5e-5
# A stored graph needs memory for itself, a factor, and masks.
_COPIES = 3


@dataclass(frozen=True)
class ClassicalEigenmap:
    """A request for the `count` lowest eigenvectors of a Laplacian, as columns.

    Negative weights can make eigenvalues negative. `nearest_zero` then asks for those of least
    magnitude. With `constant_first`, the first vector is constant even in a disconnected graph.
    """

    count: int
    rng: np.random.Generator
    n_threads: int
    normalized: bool = True
    nearest_zero: bool = False
    constant_first: bool = False

    def of_matrix(self, affinity: Weights) -> Array:
        """The vectors of a symmetric matrix, which is not changed."""
        if sp.issparse(affinity) and affinity.shape[0] > DENSE_NODES:
            W = sp.csr_array(affinity, dtype=np.float64)
            return self._of_weights(compact_csr(W - sp.diags_array(W.diagonal())))
        W = (affinity.toarray() if sp.issparse(affinity) else affinity).astype(np.float64, "C")
        np.fill_diagonal(W, 0)
        return self._of_weights(W)

    def of_kernel(self, kernel: Kernel, X: Points) -> Array:
        """The vectors of a kernel's complete graph, stored only if that is faster."""
        n = X.shape[0]
        problem = make_problem(
            check_points(X), kernel, None, _FIRST_TOL, self.n_threads, zero_diagonal=True
        )
        workload = Workload(_PRODUCTS, block_width(self.count))
        if isinstance(kernel, Gaussian):
            # About every other stored graph needs a Cholesky factor, of n**3 / 6 multiply-adds.
            extra_seconds = _FACTOR_SECONDS * n**3 / 12 - _SPARSIFIER_SECONDS * n
            if not storing_pays(problem, workload, copies=_COPIES, extra_seconds=extra_seconds):
                return self._of_gaussian(problem, workload)
        elif not storing_pays(problem, workload, copies=_COPIES):
            # The other kernels are of low rank, so Lanczos needs few steps and no preconditioner.
            product = make_product(replace(problem, tol=_FINEST_TOL), "auto", workload)
            return self._of_operator(lambda V: checked_apply(product, V), n, _FINEST_TOL)
        return self._of_weights(stored_matrix(problem))

    def _of_weights(self, W: Weights) -> Array:
        """The vectors of a stored float64 matrix with a zero diagonal, which may be overwritten."""
        n = W.shape[0]
        if W.min() < 0:
            return self._of_operator(self._product(W), n, ROUNDING)
        if not sp.issparse(W):
            np.putmask(W, W < _LEAST_WEIGHT, 0)
        degrees = W @ np.ones(n)
        if not self.normalized:
            # Equal volumes turn the generalised problem into the ordinary one.
            volume = degrees.max() or 1.0
            graph = StoredGraph(W, None, volume - degrees, n_threads=self.n_threads)
            return self._solve(graph, 0)[1] * np.sqrt(volume)
        linked = degrees > 0
        graph = StoredGraph(W, n_threads=self.n_threads)
        if linked.all():
            return self._solve(graph, 0)[1]
        if not linked.any():
            return self._all_isolated(n)
        return self._with_isolated(graph.subgraph(linked), linked, n - linked.sum())[1]

    def _of_gaussian(self, problem: Problem, workload: Workload) -> Array:
        """The vectors of an implicit graph. Nodes of negligible degree are placed afterwards."""
        n = problem.shape[0]
        product = make_product(problem, "auto", Workload(1, 1))
        degrees = rowwise_apply(product, np.ones((n, 1)))[:, 0]
        kept = degrees > max(_NEGLIGIBLE_DEGREE * degrees.max(), _LEAST_WEIGHT)
        if kept.all():
            return self._solve(ImplicitGraph(problem, self.rng, workload=workload), 0)[1]
        isolated = degrees <= _LEAST_WEIGHT
        followers = ~kept & ~isolated
        from_kept = rowwise_apply(product, kept[:, None].astype(np.float64))[:, 0]
        # Otherwise they form groups of their own, with eigenvectors that only exact weights show.
        if can_store(n, _COPIES) and (from_kept < _FOLLOWING * degrees)[followers].any():
            return self._of_weights(stored_matrix(problem))
        if not kept.any():
            return self._all_isolated(n)
        X = problem.sources[kept]
        graph = ImplicitGraph(replace(problem, targets=X, sources=X), self.rng, workload=workload)
        values, vectors = self._with_isolated(graph, kept, isolated.sum())
        # The eigenvalue equation gives a node's entry from its neighbours' mean. The shift makes
        # the entries non-negative, as a row-wise product needs.
        lowest = vectors.min(axis=0)
        sums = rowwise_apply(product, (vectors - lowest) * kept[:, None])[followers]
        means = (sums + np.outer(from_kept[followers], lowest)) / degrees[followers, None]
        vectors[followers] = means / np.where(values == 1, np.inf, 1 - values)
        return vectors

    def _all_isolated(self, n: int) -> Array:
        _warn_if_disconnected(n)
        return np.eye(n, min(n, self.count))

    def _with_isolated(self, graph: Graph, kept: Array, n_isolated: int) -> tuple[Array, Array]:
        """The eigenpairs of the graph on the `kept` nodes, joined by those of the other nodes."""
        values, found = self._solve(graph, n_isolated)
        others = np.flatnonzero(~kept)[: self.count]
        vectors = np.zeros((len(kept), len(values) + len(others)))
        vectors[kept, : len(values)] = found
        vectors[others, len(values) + np.arange(len(others))] = 1
        values = np.append(values, np.ones(len(others)))
        order = np.argsort(values, kind="stable")[: self.count]
        return values[order], vectors[:, order]

    def _solve(self, graph: Graph, n_isolated: int) -> tuple[Array, Array]:
        """The eigenpairs of a graph with non-negative weights and positive volumes."""
        n = len(graph.masses)
        count = min(self.count, n)
        n_components = int(graph.components.max()) + 1
        _warn_if_disconnected(n_components + n_isolated)
        pairs = None
        if graph.is_exact and n_components < count:
            pairs = self._try_lanczos(graph.coarse_graph, count)
        if pairs is None:
            tol = _STORED_TOL if graph.is_exact else _IMPLICIT_TOL
            pairs = smallest_eigenpairs(graph, count, tol, self.rng)
        values, vectors = pairs
        if self.constant_first and n_components > 1:
            vectors[:, :n_components] = self._null_vectors(graph, min(n_components, count))
        return values, vectors

    def _null_vectors(self, graph: Graph, count: int) -> Array:
        """The constant vector, and random ones that give each component a place of its own."""
        roots = np.sqrt(np.bincount(graph.components, graph.volumes))[:, None]
        mixtures = np.hstack([roots, self.rng.standard_normal((len(roots), count - 1))])
        return (np.linalg.qr(mixtures)[0] / roots)[graph.components]

    def _of_operator(self, multiply: Operator, n: int, noise: float) -> Array:
        """The vectors of weights of any sign, from products with relative errors of `noise`."""
        degrees = multiply(np.ones((n, 1)))[:, 0]
        if self.normalized and degrees.min() < 0:
            raise ValueError(
                f"{(degrees < 0).sum():,} of {n:,} rows of the affinity have a negative sum, so "
                "the normalised Laplacian would contain NaN. Clip or shift the similarities."
            )
        unit = np.abs(degrees).max() or 1.0
        volumes = np.where(degrees > 0, degrees, 1) if self.normalized else np.full(n, unit)
        diagonal = np.ones(n) if self.normalized else degrees / unit
        laplacian = ScaledLaplacian(multiply, diagonal, volumes, noise, self.n_threads)
        pairs = laplacian.eigenpairs(min(self.count, n), self.rng, nearest_zero=self.nearest_zero)
        return pairs[1] * (1 if self.normalized else np.sqrt(unit))

    def _try_lanczos(self, graph: StoredGraph, count: int) -> tuple[Array, Array] | None:
        """The eigenpairs, if Lanczos finds them in about the time that a factor would take."""
        volumes = graph.volumes
        n = len(volumes)
        sparse = sp.issparse(graph.W)
        if not suits_lanczos(n, count) or graph.degrees.min() <= _NEGLIGIBLE_DEGREE * volumes.max():
            return None
        if _typical_degree(graph.W) < _LANCZOS_DEGREE:
            return None
        steps = _MOST_STEPS if sparse else n // (_NODES_PER_STEP * block_width(count))
        laplacian = ScaledLaplacian(
            self._product(graph.W), graph.degrees / volumes, volumes, ROUNDING, self.n_threads
        )
        return laplacian.by_lanczos(count, self.rng, min(max(steps, _LEAST_STEPS), _MOST_STEPS))

    def _product(self, W: Weights) -> Operator:
        return W.dot if sp.issparse(W) else lambda V: thin_product(W, V, self.n_threads)


def _typical_degree(W: Weights) -> float:
    """The edges of a typical node. In a dense graph they count relative to its heaviest."""
    n = W.shape[0]
    if sp.issparse(W):
        return float(W.nnz / n)
    rows = W[:: max(1, n // _SAMPLED_NODES)]
    return float(np.median(rows.sum(axis=1) / rows.max(axis=1)))


def _warn_if_disconnected(n_components: int) -> None:
    if n_components > 1:
        warnings.warn(
            f"Graph is not fully connected: it has {n_components:,} components, and its first "
            "eigenvectors only tell those apart. More neighbours or a lower gamma would join them.",
            stacklevel=2,
        )
