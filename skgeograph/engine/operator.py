"""A kernel matrix as a SciPy linear operator."""

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from ..kernels import Kernel
from ..utils.typing import Array, Points
from ..utils.validation import check_points
from .multiply.adjacency import checked_apply
from .multiply.base import Problem, Product
from .plan import Workload, make_problem, make_product, method_of

# Below this tolerance, the products that expand the kernel only do their best.
_FINEST_PROMISE = 1e-10


def kernel_operator(
    X: Any,
    kernel: Kernel,
    Y: Any = None,
    *,
    method: str = "auto",
    tol: float = 1e-6,
    n_jobs: int | None = None,
) -> "KernelOperator":
    """The matrix ``K[i, j] = kernel(X[i], Y[j])`` as a linear operator, in linear memory.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n_targets, n_features)
        The points of the rows.
    kernel : Kernel
        An object from :mod:`skgeograph.kernels`.
    Y : array-like or sparse matrix of shape (n_sources, n_features), default=None
        The points of the columns. None means X, and the diagonal is included.
    method : {"auto", "direct", "polynomial", "gauss", "multipole", "sweep", "boxes"}
        A named method runs or raises a ValueError. The default, "auto", takes the cheapest.
    tol : float, default=1e-6
        For each vector v, ``max|K @ v - exact| <= tol * max(|K| @ |v|)``. Below 1e-10, a method
        that cannot promise this warns.
    n_jobs : int, default=None
        Threads, as in joblib, but None uses all that are available. Results do not depend on it.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator
        Beside ``K @ V`` and ``K.T @ U`` it has ``K.field(q)``, the function that maps later
        points to ``kernel(points, Y) @ q``.

    Examples
    --------
    >>> import numpy as np
    >>> from skgeograph.engine import kernel_operator
    >>> from skgeograph.kernels import Gaussian
    >>> X = np.random.default_rng(0).random((500, 2))
    >>> K = kernel_operator(X, Gaussian(10.0))
    >>> np.allclose(K @ np.ones(500), Gaussian(10.0)(X).sum(axis=1))
    True
    """
    X, Y = check_points(X), None if Y is None else check_points(Y, "Y")
    problem = make_problem(X, kernel, Y, tol, n_jobs)
    if Y is None and kernel.facts.singular:
        raise ValueError(
            f"{kernel!r} is infinite on the diagonal, where each point coincides with itself. "
            "KernelGraph(X, kernel).adjacency leaves the diagonal out."
        )
    operator = KernelOperator(problem, method, kernel, X if Y is None else Y)
    chosen = method_of(operator._product)
    if problem.tol < _FINEST_PROMISE and chosen in ("gauss", "multipole", "polynomial"):
        warnings.warn(
            f"tol={tol!r} is below {_FINEST_PROMISE:g}, the least that the {chosen!r} product "
            "promises, so rounding may exceed it. Raise tol, or use method='direct'.",
            stacklevel=2,
        )
    return operator


def apply_to(function: Callable[[Array], Array], V: Any, n: int, name: str = "V") -> Array:
    """Apply a real linear `function` of column blocks to a user's vector or block."""
    V = V.toarray() if sp.issparse(V) else np.asarray(V)
    if V.ndim not in (1, 2) or len(V) != n:
        raise ValueError(f"{name} has shape {V.shape}, but needs {n} rows in one or two axes.")
    if np.iscomplexobj(V):
        return apply_to(function, V.real, n, name) + 1j * apply_to(function, V.imag, n, name)
    columns = np.ascontiguousarray(V.reshape(n, -1), np.float64)
    if not np.isfinite(columns).all():
        raise ValueError(f"{name} contains NaN or infinity.")
    result = function(columns if columns.size else np.zeros((n, 1)))
    return result[:, 0] if V.ndim == 1 else result[:, : V.shape[1]]


class RealOperator(LinearOperator):
    """A LinearOperator from two functions of column blocks: the product and its transpose."""

    def __init__(
        self,
        shape: tuple[int, int],
        forward: Callable[[Array], Array],
        backward: Callable[[Array], Array],
    ) -> None:
        super().__init__(np.float64, shape)
        self._forward, self._backward = forward, backward

    def _matmat(self, V: Any) -> Array:
        return apply_to(self._forward, V, self.shape[1])

    def _adjoint(self) -> "RealOperator":
        return RealOperator(self.shape[::-1], self._backward, self._forward)


class KernelOperator(RealOperator):
    """What `kernel_operator` returns. `kernel` and `sources` are as the user gave them."""

    def __init__(
        self,
        problem: Problem,
        method: str,
        kernel: Kernel,
        sources: Points,
        workload: Workload | None = None,
    ) -> None:
        super().__init__(problem.shape, self._apply, self._apply_transposed)
        self._method, self._sources, self._workload = method, sources, workload or Workload()
        self._kernel = kernel
        self._product = make_product(problem, method, self._workload)

    def __getstate__(self) -> dict[str, Any]:
        """What defines the operator. Its product is set up again when it is loaded."""
        names = ("_method", "_kernel", "_sources", "_workload")
        return {name: getattr(self, name) for name in names} | {"_problem": self._product.problem}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Format 1 saved the whole product.
        problem = state["_problem"] if "_problem" in state else state["_product"].problem
        kernel = state.get("_kernel", problem.kernel)  # Formats 1 and 2 had no other.
        definition = problem, state["_method"], kernel, state["_sources"], state["_workload"]
        KernelOperator.__init__(self, *definition)

    @cached_property
    def _transposed(self) -> Product:
        problem = self._product.problem
        if problem.symmetric:
            return self._product
        return make_product(problem.transposed(), self._method, self._workload)

    def _apply(self, V: Array) -> Array:
        return checked_apply(self._product, V)

    def _apply_transposed(self, U: Array) -> Array:
        return checked_apply(self._transposed, U)

    def field(self, q: Any) -> Callable[[Any], Array]:
        """The function that maps later points to ``kernel(points, Y) @ q``."""
        charges = apply_to(np.copy, q, self.shape[1], "q")
        if np.iscomplexobj(charges):
            raise ValueError("q is complex. Take the fields of its two parts separately.")
        columns, product = charges.reshape(len(charges), -1), self._product
        problem, sources = product.problem, self._sources
        # A method's own field knows neither dropped columns nor sparse points.
        own = type(product).field is not Product.field and problem.n_features == sources.shape[1]
        prepared = product.field(columns) if own else None

        def evaluate(points: Any) -> Array:
            points = check_points(points, "points")
            later = make_problem(points, self._kernel, sources, problem.tol, problem.n_threads)
            if prepared is not None and sp.issparse(points) == problem.sparse:
                values = prepared(self._kernel._rescaled(points))
            else:
                values = checked_apply(make_product(later, self._method, Workload(1)), columns)
            return values.reshape(-1, *charges.shape[1:])

        return evaluate
