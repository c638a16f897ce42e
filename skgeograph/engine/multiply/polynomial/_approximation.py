"""A kernel on given points, written as s(x) p(t) s(y) for a polynomial p of low degree.

t is the squared distance or the inner product of points that have been centred and scaled. p is
the kernel's own polynomial, or the shortest Chebyshev series that is measured to keep `tol`.
"""

import math
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import chebyshev, polynomial

from ....utils.pairwise import inner_products, squared_norms, unit_rows
from ....utils.parallel import single_threaded_blas, slices
from ....utils.typing import Array, Points
from .._heavy_rows import find_heavy_rows
from ..base import Problem

# Beyond this degree, the monomials of an approximation cancel too much to be of use.
_HIGHEST_DEGREE = 24
# Eight rows of features of this rank take 128 MiB.
_LARGEST_RANK = 1 << 21
# Points at which an approximation is fitted, and at which its error is measured.
_NODES, _CHECKS = 128, 1025
# The points that stand for a side: this many longest, as many shortest, and a regular sample.
_EXTREMES, _REGULAR = 16, 96
# A sample of about this size turns most hopeless problems away without a pass over the points.
_TRIAL = 1024
# Tolerances below this are best effort: rounding alone does not turn them away.
_FINEST_TOL = 1e-10
_ROUNDING = float(np.finfo(float).eps)
_BLOCK_ENTRIES = 1 << 18


class Side(NamedTuple):
    """Points whose features are made from (points - centre) / unit, times `weights`."""

    points: Points
    centre: Array
    unit: float
    weights: Array
    squares: Array  # The squared norms of the centred and scaled points.

    def scaled(self, rows: Array) -> Points:
        points = self.points[rows]
        return (points - self.centre if self.centre.any() else points) / self.unit


class Form(NamedTuple):
    """A[i, j] = s[i] p(t) s[j], except in the rows and columns `heavy`, where s is zero."""

    targets: Side
    sources: Side
    coefficients: Array
    radial: bool
    exact: bool
    heavy: Array

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    @property
    def lowest_degree(self) -> int:
        """Monomials of lower degree than this have no part in the kernel."""
        return 0 if self.radial else int(np.argmax(self.coefficients != 0))

    @property
    def rank(self) -> int:
        d, q = self.sources.points.shape[1], self.degree
        if self.radial:  # Each monomial of degree k, times a power of |x|^2 up to q - k.
            return math.comb(d + q + 1, q)
        lowest = self.lowest_degree
        return math.comb(d + q, q) - (math.comb(d + lowest - 1, d) if lowest else 0)


# The planner asks for the support, the rank and the cost of a problem before it builds it.
_known: "WeakKeyDictionary[Problem, Form | str]" = WeakKeyDictionary()


def polynomial_form(problem: Problem) -> Form | str:
    """The form of `problem`, or why it has none."""
    if problem not in _known:
        with single_threaded_blas(), np.errstate(all="ignore"):
            _known[problem] = _trial_failure(problem) or _find_form(problem)
    return _known[problem]


def may_have_low_rank(problem: Problem) -> bool:
    """False if a Gaussian surely needs more terms than it has points. This is quick to tell."""
    rate = problem.kernel.facts.gaussian_rate
    if rate is None or problem.sparse or not problem.symmetric:
        return True
    X = problem.sources
    n, d = X.shape
    # The Chebyshev coefficient of degree q of exp(x t) is at least 2 (x / 2)^q / q!.
    half_x = rate * float(squared_norms(X[:_REGULAR] - X.mean(axis=0)).max())
    coefficient = 2.0
    for degree in range(_HIGHEST_DEGREE + 1):
        if math.comb(d + degree, degree) >= n:
            break
        coefficient *= half_x / (degree + 1)
        if not coefficient > max(problem.tol, _FINEST_TOL):
            return True
    return False


def _trial_failure(problem: Problem) -> str | None:
    if problem.kernel.facts.coefficients is not None or max(problem.shape) < 4 * _TRIAL:
        return None
    targets, sources = (p[:: -(-p.shape[0] // _TRIAL)] for p in (problem.targets, problem.sources))
    trial = replace(problem, targets=sources if problem.symmetric else targets, sources=sources)
    form = _find_form(trial)
    return form if isinstance(form, str) else None


def _find_form(problem: Problem) -> Form | str:
    facts = problem.kernel.facts
    exact = facts.coefficients is not None
    # Unit vectors in a narrow cap cancel less as a function of distance than of the inner product.
    # That needs zero rows, which are not unit vectors, to have no weight.
    radial = facts.argument == "distance" or (facts.norm_power > 0 and not exact)
    growth = len(facts.coefficients or ()) - 1 if facts.argument == "inner" else facts.norm_power
    heavy = find_heavy_rows(problem, growth)
    targets, sources = _sides(problem, radial, heavy)
    if facts.gaussian_rate is not None:
        # exp(-gamma z) = exp(-gamma |x|^2) exp(2 gamma <x, y>) exp(-gamma |y|^2) needs no powers
        # of the norms.
        radial, rate = False, facts.gaussian_rate * sources.unit**2
        targets, sources = (
            side._replace(weights=np.exp(-rate * side.squares)) for side in (targets, sources)
        )
    rows, columns = _probes(targets), _probes(sources)
    apart = rows[:, None] != columns if problem.zero_diagonal and len(rows) > 1 else 1.0
    entries = apart * abs(problem.kernel.block(problem.targets[rows], problem.sources[columns]))

    if exact:
        coefficients = np.array(facts.coefficients)
        coefficients *= np.float64(sources.unit) ** (2 * np.arange(len(coefficients)))
    else:
        # max(|A| |v|) is at least the mean over any rows, which bounds it by the weakest column.
        strengths = entries.mean(axis=0) / sources.weights[columns] / targets.weights.max()
        floor = np.min(strengths, where=sources.weights[columns] > 0, initial=np.inf)
        coefficients = _approximate(problem, targets, sources, radial, floor)
        if not len(coefficients):
            return (
                f"no polynomial of degree up to {_HIGHEST_DEGREE} keeps tol={problem.tol:g} for "
                f"{problem.kernel!r} on these points: the kernel varies too much, or is not "
                "smooth, over their range. Widen the kernel, raise tol, or use method='auto'."
            )
    form = Form(targets, sources, coefficients, radial, exact, heavy)
    if form.degree > 1 and form.rank > _LARGEST_RANK:
        return (
            f"a polynomial of degree {form.degree} in {problem.n_features} features has about "
            f"10^{math.log10(form.rank):.1f} terms, too many to fit in memory. Lower the degree, "
            "project the points to fewer features, or use method='direct'."
        )
    if form.degree > 1 or radial:
        errors = _ROUNDING * (apart * _term_sizes(form, rows, columns)).max(axis=0)
        if not (errors <= max(problem.tol / 2, _FINEST_TOL) * entries.max(axis=0)).all():
            return (
                f"the terms of a polynomial of degree {form.degree} overflow, or cancel too much "
                f"to keep tol={problem.tol:g}, on these points. Lower the degree, scale the "
                "points, raise tol, or use method='direct'."
            )
    return form


def _sides(problem: Problem, centred: bool, heavy: Array) -> tuple[Side, Side]:
    facts, centre = problem.kernel.facts, np.zeros(problem.n_features)
    sides: list[Side] = []
    for points in [problem.targets] if problem.symmetric else [problem.targets, problem.sources]:
        weights = np.ones(points.shape[0])
        if facts.argument == "angle":
            points, norms = unit_rows(points)
            weights = norms**facts.norm_power
        weights[heavy] = 0
        # About the targets' mean, no column's terms are much larger than its largest entry.
        if centred and not sides and not problem.sparse:
            centre = np.einsum("ij->j", points) / len(points)
        if centre.any():
            blocks = slices(len(points), max(1, _BLOCK_ENTRIES // len(centre)))
            squares = np.concatenate([squared_norms(points[rows] - centre) for rows in blocks])
        else:
            squares = squared_norms(points)
        sides.append(Side(points, centre, 1.0, weights, np.where(weights > 0, squares, 0)))
    largest = max(side.squares.max() for side in sides)
    # A power of two scales without rounding.
    unit = 2.0 ** (math.frexp(largest)[1] // 2)
    sides = [side._replace(unit=unit, squares=side.squares / unit**2) for side in sides]
    return sides[0], sides[-1]


def _probes(side: Side) -> Array:
    n = len(side.squares)
    if n <= 2 * _EXTREMES + _REGULAR:
        return np.arange(n)
    order = np.argpartition(side.squares, (_EXTREMES, n - _EXTREMES))
    regular = np.arange(0, n, n // _REGULAR)
    return np.unique(np.concatenate([order[:_EXTREMES], order[-_EXTREMES:], regular]))


def _approximate(
    problem: Problem, targets: Side, sources: Side, radial: bool, floor: float
) -> Array:
    """The monomial coefficients of the shortest Chebyshev series within tol * floor / 2, if any."""
    facts, area = problem.kernel.facts, sources.unit**2
    near, far = np.sqrt(targets.squares.max()), np.sqrt(sources.squares.max())
    low, high = -near * far, near * far
    if radial:
        low, high = max(np.sqrt(sources.squares.min()) - near, 0) ** 2, (near + far) ** 2
    on_sphere = radial and facts.argument == "angle"
    if on_sphere:
        high = min(high, 4 / area)

    def profile(t: Array) -> Array:
        if facts.gaussian_rate is not None:
            return np.exp(2 * facts.gaussian_rate * area * t)
        return problem.kernel.profile(1 - area * t / 2 if on_sphere else area * t)

    middle, half = (low + high) / 2, (high - low) / 2
    nodes = chebyshev.chebpts1(_NODES)
    series = profile(middle + half * nodes) @ chebyshev.chebvander(nodes, _HIGHEST_DEGREE)
    series *= np.append(1, np.full(_HIGHEST_DEGREE, 2)) / _NODES
    # A narrow peak at the least distance would slip between Chebyshev points.
    checks = np.append(chebyshev.chebpts2(_CHECKS), np.geomspace(1e-15, 1e-5, 21) - 1)
    values = profile(np.clip(middle + half * checks, low, high))
    partial_sums = np.cumsum(chebyshev.chebvander(checks, _HIGHEST_DEGREE) * series, axis=1)
    errors = abs(partial_sums - values[:, None]).max(axis=0)
    if facts.gaussian_rate is not None:  # Then every entry keeps tol relative to itself.
        floor = values.min()
    rounding = min(64 * _ROUNDING * abs(values).max(), _FINEST_TOL * floor / 2)
    enough = np.flatnonzero(errors <= max(problem.tol * floor / 2, rounding))
    if not len(enough) or not np.isfinite(errors).all():
        return np.empty(0)
    *lower, leading = chebyshev.cheb2poly(series[: enough[0] + 1])
    coefficients = np.array([leading])
    for coefficient in reversed(lower):
        coefficients = np.convolve(coefficients, [-middle / half, 1 / half])
        coefficients[0] += coefficient
    return coefficients


def _term_sizes(form: Form, rows: Array, columns: Array) -> Array:
    """The sum of the absolute values of the terms that make up each probed entry."""
    targets, sources = form.targets, form.sources
    left, right = targets.scaled(rows), sources.scaled(columns)
    if sp.issparse(left) != sp.issparse(right):
        left, right = sp.csr_array(left), sp.csr_array(right)
    t = inner_products(abs(left), abs(right))
    if form.radial:
        t = 2 * t + targets.squares[rows, None] + sources.squares[columns]
    weights = np.outer(targets.weights[rows], sources.weights[columns])
    return np.where(weights > 0, weights * polynomial.polyval(t, abs(form.coefficients)), 0)
