"""The complete kernel graph of a set of points, never formed."""

from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..kernels import Kernel
from ..utils.parallel import single_threaded_blas
from ..utils.typing import Array, Sparse
from ..utils.validation import as_generator, check_number, check_points, check_weights_matrix
from .affinity.complete import FINEST_TOL, ImplicitGraph, require_nonnegative
from .multiply.adjacency import Adjacency
from .multiply.base import Problem
from .multiply.multipole import MultipoleProduct
from .multiply.polynomial import PolynomialProduct
from .operator import RealOperator, apply_to
from .plan import (
    ITERATING,
    PRODUCTS,
    SPARSIFIERS,
    Plan,
    choose_product,
    choose_sparsifier,
    make_problem,
    make_product,
    plan_graph,
    products_are_affordable,
)
from .solve.base import StoredGraph
from .solve.resistance import resistances, worth_sketching
from .solve.systems import Pseudoinverse
from .solve.woodbury import woodbury_solve
from .sparsify import Cloud, sparsify, spectral_error
from .sparsify.verify import LOOSE_TOL, Truth

# The relative error that each weight of the graph may have in a check, as a fraction of eps.
_ENTRY_ERROR_PER_EPS = 0.01


def checked_sparsifier(
    problem: Problem,
    masses: Array | None,
    eps: float,
    method: str,
    product: str,
    rng: np.random.Generator,
) -> Sparse:
    """A sparsifier of the problem's graph, checked against it where products are cheap."""
    require_nonnegative(problem)
    cloud = Cloud(problem.sources, problem.kernel, masses, problem.n_threads)

    truth = _truth(problem, masses, product, eps) if products_are_affordable(problem) else None
    return sparsify(cloud, eps, choose_sparsifier(cloud, method), rng, truth)


def _truth(problem: Problem, masses: Array | None, product: str, eps: float) -> Truth:
    """The graph that a sparsifier is compared with. Its products are set up on first use."""

    @cache
    def within(tol: float) -> Adjacency:
        return Adjacency(make_product(replace(problem, tol=tol), product, ITERATING), masses)

    @cache
    def entrywise() -> Adjacency:
        coarse = replace(problem, tol=_ENTRY_ERROR_PER_EPS * eps)
        return Adjacency(MultipoleProduct(coarse, entrywise=True), masses)

    # If every weight has a small relative error, so has every quadratic form of the Laplacian,
    # however weak its cuts. For a kernel that falls like a power, that needs only a few digits.
    lipschitz = problem.kernel.facts.lipschitz
    if lipschitz is None or not np.isfinite(lipschitz):
        return within
    method, *_ = choose_product(replace(problem, tol=LOOSE_TOL), product, ITERATING)
    return (lambda tol: entrywise()) if method == "multipole" else within


class KernelGraph:
    """The graph with an edge of weight ``kernel(x, y)`` between every two points.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n_samples, n_features)
        The points. They may be used without a copy, so leave them unchanged.
    kernel : Kernel
        An object from :mod:`skgeograph.kernels`. Sparsifying and solving need weights of at
        least zero.
    method : str, default="auto"
        A method to insist on, for whichever operation it belongs to: "direct", "polynomial",
        "gauss", "multipole", "sweep" or "boxes"; "wspd", "jl", "neighbors" or "inner_product";
        "pcg" or "woodbury". One that does not apply raises a ValueError.
    tol : float, default=1e-6
        For each vector v, ``max|adjacency @ v - exact| <= tol * max(|A| @ |v|)``.
    n_jobs : int, default=None
        Threads, as in joblib, but None uses all that are available. Results do not depend on it.
    random_state : int, RandomState or Generator, default=None
        Seeds the sampling of edges.

    Attributes
    ----------
    plan : Plan
        The method for each operation, and why.

    Examples
    --------
    >>> import numpy as np
    >>> from skgeograph.engine import KernelGraph
    >>> from skgeograph.kernels import Student
    >>> rng = np.random.default_rng(0)
    >>> graph = KernelGraph(rng.random((800, 2)), Student(50.0, 2.0), random_state=0)
    >>> b = rng.normal(size=800)
    >>> np.allclose(graph.laplacian @ graph.solve(b, tol=1e-9), b - b.mean())
    True
    >>> graph.spectral_error(graph.sparsify(0.5)) <= 0.5
    True
    """

    def __init__(
        self,
        X: Any,
        kernel: Kernel,
        *,
        method: str = "auto",
        tol: float = 1e-6,
        n_jobs: int | None = None,
        random_state: Any = None,
    ) -> None:
        self._problem = make_problem(check_points(X), kernel, None, tol, n_jobs, zero_diagonal=True)
        self.plan: Plan = plan_graph(self._problem, method)
        self._product = method if method in PRODUCTS else "auto"
        self._sparsifier = method if method in SPARSIFIERS else "auto"
        self._seed = int(as_generator(random_state).integers(2**63))
        self._adjacencies: dict[float, Adjacency] = {}

    def __getstate__(self) -> dict[str, Any]:
        """What defines the graph. Trees and factors are set up again on demand."""
        names = ("_problem", "plan", "_product", "_sparsifier", "_seed")
        return {name: getattr(self, name) for name in names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _adjacencies={})

    def __repr__(self) -> str:
        n, kernel = self._problem.shape[0], self._problem.kernel
        return f"<KernelGraph of {n:,} points under {kernel!r}>"

    @property
    def adjacency(self) -> LinearOperator:
        """The matrix of weights, with a zero diagonal, as a LinearOperator."""
        apply = self._adjacency_at(self._problem.tol).apply
        return RealOperator(self._problem.shape, apply, apply)

    @property
    def laplacian(self) -> LinearOperator:
        """``diag(degrees) - adjacency``, as a LinearOperator."""
        apply = self._adjacency_at(self._problem.tol).laplacian
        return RealOperator(self._problem.shape, apply, apply)

    @property
    def degrees(self) -> Array:
        """The total weight of each point's edges."""
        return self._adjacency_at(self._problem.tol).degrees.copy()

    def sparsify(self, eps: float = 0.5, method: str = "auto") -> Sparse:
        """A sparse graph H with ``(1 - eps) L <= L_H <= (1 + eps) L``.

        Parameters
        ----------
        eps : float, default=0.5
            The spectral error, in (0, 1). H has at most ``n ln n / eps ** 2`` edges.
        method : {"auto", "wspd", "jl", "neighbors", "inner_product"}, default="auto"
            How edges are sampled.

        Returns
        -------
        scipy.sparse.csr_array
            The symmetric matrix of weights. A missed `eps` gives a ConvergenceWarning.
        """
        eps = check_number("eps", eps, 0, 1)
        method, rng = self._sparsifier if method == "auto" else method, self._rng("sparsify")
        with single_threaded_blas():
            return checked_sparsifier(self._problem, None, eps, method, self._product, rng)

    def spectral_error(self, H: Any) -> float:
        """The least eps for which a sparse graph H is a sparsifier of this one.

        Parameters
        ----------
        H : sparse matrix of shape (n_samples, n_samples)
            Symmetric weights of at least zero. The diagonal is ignored.

        Returns
        -------
        float
            An estimate from a few dozen products with the true graph.
        """
        H = check_weights_matrix(sp.csr_array(H), "H")
        if H.shape != self._problem.shape:
            raise ValueError(f"H has shape {H.shape}, but the graph's is {self._problem.shape}.")
        if abs(H - H.T).max() > 1e-8 * H.max():
            raise ValueError("H is not symmetric. Pass (H + H.T) / 2.")
        with single_threaded_blas():
            return spectral_error(self._cloud, H, self._adjacency_at, self._rng("error"))

    def solve(self, b: Any, tol: float = 1e-6) -> Array:
        """The pseudoinverse of the Laplacian, times b.

        Parameters
        ----------
        b : array-like of shape (n_samples,) or (n_samples, n_columns)
            Its mean on each connected component is ignored.
        tol : float, default=1e-6
            The relative error in the Laplacian norm. Missing it gives a ConvergenceWarning.

        Returns
        -------
        ndarray of the shape of b
            The solution, with mean zero on each component.
        """
        tol = check_number("tol", tol, 0, 1)

        def solve(B: Array) -> Array:
            if self.plan.solve.method == "woodbury":
                return woodbury_solve(self._low_rank, B, tol)
            return self._pseudoinverse.solve(B, tol)[0]

        with single_threaded_blas():
            return apply_to(solve, b, self._problem.shape[0], "b")

    def effective_resistance(self, i: Any, j: Any, eps: float = 0.3) -> Array:
        """The effective resistance between the points of each pair.

        Parameters
        ----------
        i, j : int or array-like of int
            Row numbers, broadcast against each other.
        eps : float, default=0.3
            Each result is within a factor of 1 - eps to 1 + eps.

        Returns
        -------
        ndarray
            The resistances; infinite between components.
        """
        eps, n = check_number("eps", eps, 0, 1), self._problem.shape[0]
        i, j = np.broadcast_arrays(i, j)
        if i.size == 0:
            return np.zeros(i.shape)
        for rows in (i, j):
            if rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= n:
                raise ValueError(f"i and j must be integers from 0 to {n - 1}.")
        with single_threaded_blas():
            if worth_sketching(i.size, eps) or not products_are_affordable(self._problem):
                # The two errors compound to (1 + e) / (1 - e) = 1 + eps at the worst.
                eps = eps / (2 + eps)
                graph = StoredGraph(self.sparsify(eps), n_threads=self._problem.n_threads)
                inverse = Pseudoinverse(graph)
            else:
                inverse = self._pseudoinverse
            values = resistances(inverse, i.ravel(), j.ravel(), eps, self._rng("resistance"))
        return values.reshape(i.shape)

    def _rng(self, purpose: str) -> np.random.Generator:
        """A stream that depends on the seed and the purpose, but not on earlier calls."""
        return np.random.default_rng([self._seed, *purpose.encode()])

    def _adjacency_at(self, tol: float) -> Adjacency:
        if tol not in self._adjacencies:
            problem = replace(self._problem, tol=tol)
            self._adjacencies[tol] = Adjacency(make_product(problem, self._product, ITERATING))
        return self._adjacencies[tol]

    @cached_property
    def _cloud(self) -> Cloud:
        require_nonnegative(self._problem)
        return Cloud(self._problem.sources, self._problem.kernel, None, self._problem.n_threads)

    @cached_property
    def _pseudoinverse(self) -> Pseudoinverse:
        graph = ImplicitGraph(
            self._problem, self._rng("solve"), product=self._product, sparsifier=self._sparsifier
        )
        return Pseudoinverse(graph)

    @cached_property
    def _low_rank(self) -> PolynomialProduct:
        require_nonnegative(self._problem)
        finest = replace(self._problem, tol=FINEST_TOL)
        return PolynomialProduct(
            self._problem if PolynomialProduct.unsupported_reason(finest) else finest
        )
