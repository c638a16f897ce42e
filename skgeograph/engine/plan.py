"""The choice of product, sparsifier and solver: which applies, which is cheapest, what is hard.

The hardness results are those of Alman, Chu, Schild and Song (2020), and assume the Strong
Exponential Time Hypothesis (SETH).
"""

import html
import math
import textwrap
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..kernels import Kernel
from ..kernels._foreign import refuse_foreign
from ..utils.limits import announce
from ..utils.parallel import resolve_threads
from ..utils.typing import Points
from ..utils.validation import check_number, check_option, check_points
from .geometry.duplicates import varying_columns
from .multiply.base import Problem, Product
from .multiply.boxes import BoxProduct
from .multiply.dense import DenseProduct
from .multiply.direct import DirectProduct
from .multiply.gauss import GaussProduct
from .multiply.multipole import MultipoleProduct
from .multiply.polynomial import PolynomialProduct
from .multiply.sweep import SweepProduct
from .solve.woodbury import woodbury_cost
from .sparsify import METHODS as SPARSIFIERS
from .sparsify import Cloud, preferred_method

# In the order in which they are priced: the likelier winner first.
PRODUCTS: dict[str, type[Product]] = {
    "direct": DirectProduct,
    "gauss": GaussProduct,
    "polynomial": PolynomialProduct,
    "multipole": MultipoleProduct,
    "sweep": SweepProduct,
    "boxes": BoxProduct,
}
SOLVERS = ("pcg", "woodbury")

# The steps of a plan in the order in which a fit takes them.
_STEP_ORDER = ("coarsen", "neighbors", "multiply", "sparsify", "eigensolver", "solve", "refine")
# Why a product or a sparsifier runs when the caller has not named it.
_FASTEST = "It is predicted to be the fastest product that applies at this size and tolerance."
_PRODUCT_REASONS = {
    "dense": "The matrix is small enough to store, which is faster than any other product.",
    "none": "No product with the whole graph was needed.",
}
_SPARSIFIER_REASONS = {
    "dense": "The graph is small enough to keep all of its edges.",
    "cells": "Many points lie within a bandwidth, so the graph of a grid's cells stands in.",
}
_BEST_SUITED = "It is the sparsifier that suits this kernel in this many dimensions."
_NAMED = "This method was asked for."

# A sparsifier is checked against the true graph if one direct product takes less than this,
# or less than this for each point: a second sample, and the extra edges for it, cost as much.
_AFFORDABLE_PRODUCT = 0.25
_AFFORDABLE_PER_POINT = 1e-5
# Pricing a method takes milliseconds, so a method this cheap ends the search; and one
# that beats the direct product ends it at ten times that.
_NOT_WORTH_PRICING = 0.01
# Seconds a point for the sparsifier and factor behind conjugate gradients.
_PRECONDITIONER_SECONDS = 1e-5
_FASTER = (
    "Fast instead: at most 3 features (after PCA, say), a polynomial kernel, a much wider "
    "bandwidth, or kernel='auto' in an estimator."
)


class Workload(NamedTuple):
    """How many products an operator is expected to serve, and with how many columns each."""

    products: int = 10
    columns: int = 1


ITERATING = Workload(20, 1)


@dataclass(frozen=True)
class Step:
    """The method for one operation.

    Attributes
    ----------
    method : str
        The method that runs.
    near_linear : bool
        Whether a near-linear algorithm applies to this kernel on these points, whichever
        method is cheapest at this size.
    reason : str
        Why this method runs, and why a near-linear one does or does not apply.
    """

    method: str
    near_linear: bool
    reason: str


NO_SOLVE = Step("none", True, "No linear system was solved.")


@dataclass(frozen=True, repr=False)
class Plan:
    """How a kernel graph is multiplied by, sparsified and solved.

    Attributes
    ----------
    multiply, sparsify, solve : Step
        The method for each operation, and the reason for it. In a fitted estimator, the method
        is "none" for an operation that the fit did not need.
    coarsen, neighbors, eigensolver, refine : Step or None
        In a fitted estimator: the merging of close rows, the neighbour search, the eigensolver
        and the refinement of labels. Each is None if the fit had no such step.
    """

    multiply: Step
    sparsify: Step
    solve: Step
    coarsen: Step | None = None
    neighbors: Step | None = None
    eigensolver: Step | None = None
    refine: Step | None = None

    def _rows(self) -> list[tuple[str, str, str, str]]:
        steps = [(name, getattr(self, name)) for name in _STEP_ORDER]
        return [
            (name, step.method, "near-linear" if step.near_linear else "quadratic", step.reason)
            for name, step in steps
            if step is not None
        ]

    def __repr__(self) -> str:
        lines = ["Plan"]
        for name, method, growth, reason in self._rows():
            lines.append(f"  {name}: {method} ({growth} at best)")
            lines += textwrap.wrap(reason, 80, initial_indent="    ", subsequent_indent="    ")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        def row(tag: str, cells: tuple[str, ...]) -> str:
            texts = (f"<{tag} style='text-align:left'>{html.escape(c)}</{tag}>" for c in cells)
            return f"<tr>{''.join(texts)}</tr>"

        head = row("th", ("operation", "method", "at best", "reason"))
        return f"<table>{head}{''.join(row('td', cells) for cells in self._rows())}</table>"


def plan(X: Any, kernel: Kernel, *, method: str = "auto", tol: float = 1e-6) -> Plan:
    """Say how the kernel graph of X would be handled, without doing the work.

    Parameters
    ----------
    X : array-like or sparse matrix of shape (n_samples, n_features)
        The points.
    kernel : Kernel
        An object from :mod:`skgeograph.kernels`.
    method : str, default="auto"
        A method of multiplying, sparsifying or solving to insist on.
    tol : float, default=1e-6
        The tolerance of products.

    Returns
    -------
    Plan
        One :class:`Step` for each of ``multiply``, ``sparsify`` and ``solve``.

    Examples
    --------
    >>> import numpy as np
    >>> from skgeograph.engine import plan
    >>> from skgeograph.kernels import Power
    >>> X = np.random.default_rng(0).normal(size=(50_000, 40))
    >>> chosen = plan(X, Power(-1.0))
    >>> chosen.multiply.near_linear, chosen.sparsify.near_linear
    (False, True)
    """
    return plan_graph(
        make_problem(check_points(X), kernel, None, tol, None, zero_diagonal=True), method
    )


def make_problem(
    X: Points, kernel: Any, Y: Points | None, tol: Any, n_jobs: Any, *, zero_diagonal: bool = False
) -> Problem:
    """The problem for checked points, without the constant columns that distances ignore.

    A kernel with a length for each feature becomes one with a single length, on rescaled points.
    """
    if not isinstance(kernel, Kernel):
        refuse_foreign(kernel)
        raise ValueError(
            f"kernel={kernel!r} must be an object from skgeograph.kernels, such as Gaussian(1.0)."
        )
    sides = [X] if Y is None else [X, Y]
    if sides[-1].shape[1] != X.shape[1]:
        raise ValueError(f"X has {X.shape[1]} features and Y has {sides[-1].shape[1]}.")
    if any(map(sp.issparse, sides)):
        # With so few features, dense points are no larger, and the fast methods can serve.
        convert = (lambda Z: sp.csr_array(Z).toarray()) if X.shape[1] <= 4 else sp.csr_array
        sides = [convert(Z) for Z in sides]
    is_radial = kernel.facts.argument == "distance"
    sides = [kernel._rescaled(Z) for Z in sides]
    kernel = kernel._isotropic()
    if is_radial and not sp.issparse(sides[0]):
        varies = varying_columns(sides)
        if varies is not None:
            sides = [np.ascontiguousarray(Z[:, varies]) for Z in sides]
    tol = check_number("tol", tol, 0, 1)
    return Problem(kernel, sides[0], sides[-1], tol, resolve_threads(n_jobs), zero_diagonal)


def choose_product(problem: Problem, method: str, workload: Workload) -> tuple[str, float]:
    """The named method if it can serve, else the cheapest; and its predicted seconds."""
    if check_option("method", method, ["auto", *PRODUCTS]) != "auto":
        _refuse(method, PRODUCTS[method].unsupported_reason(problem))
        return method, PRODUCTS[method].cost(problem).total(*workload)
    if DenseProduct.unsupported_reason(problem) is None:
        return "dense", DenseProduct.cost(problem).total(*workload)
    seconds = {}
    for name, product in PRODUCTS.items():
        if product.unsupported_reason(problem) is None:
            seconds[name] = product.cost(problem).total(*workload)
            won = name != "direct" and seconds[name] < seconds["direct"]
            if seconds[name] < _NOT_WORTH_PRICING * (10 if won else 1):
                break
    return min(seconds.items(), key=lambda item: item[1])


def make_product(problem: Problem, method: str, workload: Workload) -> Product:
    """Set the chosen method up, announcing a long quadratic wait first."""
    name = choose_product(problem, method, workload)[0]
    if name == "direct":
        announce_direct(problem, workload)
    return DenseProduct(problem) if name == "dense" else PRODUCTS[name](problem)


def announce_direct(problem: Problem, workload: Workload) -> None:
    """Warn if summing every pair will take long."""
    (m, n), d = problem.shape, problem.n_features
    what = f"Multiplying by {problem.kernel!r} on {m:,} x {n:,} points in {d} dimensions"
    announce(DirectProduct.cost(problem).total(*workload), what, _FASTER)


def choose_sparsifier(cloud: Cloud, method: str) -> str:
    """The named sparsifier if it suits the kernel, else the best for it."""
    if check_option("method", method, ["auto", *SPARSIFIERS]) == "auto":
        return preferred_method(cloud)
    _refuse(method, SPARSIFIERS[method].unsupported_reason(cloud))
    return method


def products_are_affordable(problem: Problem) -> bool:
    """Whether a sparsifier may be checked against the true graph without a long pass over pairs."""
    name, seconds = choose_product(problem, "auto", ITERATING)
    limit = max(_AFFORDABLE_PRODUCT, _AFFORDABLE_PER_POINT * problem.shape[0])
    return name not in ("direct", "boxes") or seconds <= limit * ITERATING.products


def method_of(product: Product) -> str:
    """The name of the method that a product runs."""
    return next((name for name, kind in PRODUCTS.items() if isinstance(product, kind)), "dense")


def plan_graph(problem: Problem, method: str) -> Plan:
    """The plan for a zero-diagonal symmetric problem. `method` may belong to any operation."""
    check_option("method", method, ["auto", *PRODUCTS, *SPARSIFIERS, *SOLVERS])
    product, seconds = choose_product(problem, method if method in PRODUCTS else "auto", ITERATING)
    cloud = Cloud(problem.sources, problem.kernel, None, problem.n_threads)
    sparsifier = choose_sparsifier(cloud, method if method in SPARSIFIERS else "auto")
    solver = _choose_solver(problem, method, seconds + _PRECONDITIONER_SECONDS * problem.shape[0])
    return explain(problem, product, sparsifier, solver, named=method)


def explain(
    problem: Problem, product: str, sparsifier: str, solver: str, *, named: str = "auto"
) -> Plan:
    """The plan of these methods, with the reason for each. `named` is the caller's own choice."""
    multiply, low_rank = multiply_step(problem, product, named)
    fast, verdict = _sparsify_verdict(problem, low_rank)
    choice = _NAMED if sparsifier == named else _SPARSIFIER_REASONS.get(sparsifier, _BEST_SUITED)
    sparsify = Step(sparsifier, fast, f"{choice} {verdict}")
    return Plan(multiply, sparsify, _solve_step(solver, multiply, sparsify))


def multiply_step(problem: Problem, product: str, named: str = "auto") -> tuple[Step, bool]:
    """The step that names this product, and whether the verdict rests on a low rank."""
    fast, why = _multiply_verdict(problem, product == "polynomial")
    low_rank = product == "polynomial" or problem.kernel.facts.coefficients is not None
    if not fast:
        low_rank = PolynomialProduct.has_low_rank(problem)
        fast, why = _multiply_verdict(problem, low_rank)
    choice = _NAMED if product == named else _PRODUCT_REASONS.get(product, _FASTEST)
    return Step(product, fast, f"{choice} {why}"), low_rank


def _refuse(method: str, reason: str | None) -> None:
    if reason is not None:
        raise ValueError(f"method={method!r} cannot serve: {reason}")


def _choose_solver(problem: Problem, method: str, pcg_seconds: float) -> str:
    if method == "woodbury" and woodbury_cost(problem) == math.inf:
        _refuse(method, "it needs a kernel of low rank on these points. Use method='pcg'.")
    if method in SOLVERS:
        return method
    # A named product or sparsifier has to run, and only conjugate gradients would use it.
    free = method in ("auto", "polynomial") and problem.kernel.facts.coefficients is not None
    return "woodbury" if free and woodbury_cost(problem) < pcg_seconds else "pcg"


def _multiply_verdict(problem: Problem, low_rank: bool) -> tuple[bool, str]:
    facts, d = problem.kernel.facts, problem.n_features
    if facts.coefficients is not None:
        return True, "A polynomial kernel has a rank that does not grow with the number of points."
    if not facts.continuous:
        return False, (
            "Under SETH, a kernel that jumps has no subquadratic product once the dimension grows "
            "even slowly. In d <= 3 dimensions, Threshold takes time n^(2 - 1/d). "
            "Fast instead: a smooth kernel such as Gaussian or Student."
        )
    for product, why in (
        (GaussProduct, "The Gaussian factors by coordinate, so a fast Gauss transform exists."),
        (MultipoleProduct, "In at most 3 dimensions a fast multipole method exists."),
        (SweepProduct, "In the plane, sorting by angle turns |<x, y>| into prefix sums."),
    ):
        if product.unsupported_reason(problem) is None:
            return True, why
    if low_rank:
        return True, "On these points the kernel is within tol of a polynomial of low degree."
    return False, (
        f"In {d} dimensions this kernel is not close to a polynomial of low degree. Under SETH no "
        "subquadratic product exists for such kernels as the dimension grows, so every pair is "
        f"summed, in linear memory. {_FASTER}"
    )


def _sparsify_verdict(problem: Problem, low_rank: bool) -> tuple[bool, str]:
    facts = problem.kernel.facts
    if facts.absolute:
        return True, "|<x, y>| can be sparsified in near-linear time in any dimension."
    if facts.argument == "distance" and facts.lipschitz is not None and facts.lipschitz < math.inf:
        return True, (
            "The kernel is multiplicatively Lipschitz, so rough distances suffice for sampling "
            "edges in any dimension."
        )
    if low_rank:
        return True, "A kernel of low rank has near-linear products and solves, hence sparsifiers."
    few = (
        GaussProduct.unsupported_reason(problem) is None
        or MultipoleProduct.unsupported_reason(problem) is None
    )
    if few and facts.continuous:
        return True, "In few dimensions, near-linearly many well-separated pairs cover all edges."
    return False, (
        "The kernel is not known to be multiplicatively Lipschitz. A sparsifier for such a kernel "
        "can reveal closest pairs, which under SETH takes quadratic time in the worst case. Fast "
        "instead: a heavy-tailed kernel such as Student or Power."
    )


def _solve_step(solver: str, multiply: Step, sparsify: Step) -> Step:
    if solver == "woodbury":
        return Step(solver, True, "The Laplacian is a diagonal minus a matrix of low rank.")
    step = Step(solver, True, "A few products suffice, with a sparsifier as the preconditioner.")
    if multiply.near_linear and sparsify.near_linear:
        return step
    reason = f"Solving is as hard as multiplying, which is quadratic here. {_FASTER}"
    return replace(step, near_linear=False, reason=reason)
