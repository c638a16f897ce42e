"""Kernel principal components from the whole matrix: stored, factored or multiplied fast.

Storing costs n² memory; the others are linear in n, and cost a few products with a block.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from ...kernels import Kernel
from ...utils.limits import require_memory
from ...utils.pairwise import squared_norms, unit_rows
from ...utils.parallel import run_all, slices
from ...utils.typing import Array, Points, Sparse
from ..affinity.stored import symmetric_matrix
from ..linalg.eigh import ROWS_PER_VECTOR, all_eigenpairs, matrix_eigenpairs, thin_product
from ..linalg.lanczos import NULL_FACTOR, Eigenpairs, basis_size, block_width, largest_eigenpairs
from ..linalg.orth import orthonormal_complement
from ..multiply.adjacency import checked_apply
from ..multiply.base import Problem
from ..multiply.direct.stored import StoredProduct
from ..plan import Workload, announce_direct, choose_product
from ..regression.expansion import DENSE_POINTS, FINEST_PRODUCT, Expansion, Products
from .base import Components, as_components, centred, expansion_coefficients, require_finite

# The error of float64 arithmetic on a matrix, relative to its Frobenius norm.
ROUNDING = 1e-15
# Where products are this cheap we iterate on, so that components do not vary with the seed.
CHEAP_TOL, _FAIRLY_CHEAP_TOL = 1e-7, 1e-5
# Products are kept within this fraction of the smallest wanted eigenvalue, whatever the tol.
_COARSEST_PRODUCT = 1e-4
# The smallest wanted eigenvalue over the norm, assumed until a first solve tells.
_ASSUMED_FRACTION = 1e-2
# The products of a typical Lanczos run, and seconds on two cores for each row and pair of vectors.
_STEPS = 5
_BASIS_SECONDS = 1e-10
# float32 is tried down to this tol, for weights and a norm within so many decades of one, and
# unless the last eigenvalue is known to need less rounding than this fraction of the norm.
_FINEST_ROUNDED_TOL = 1e-3
_FLOAT32_DECADES = 9
_LEAST_ROUNDING = 4e-7
# Products that are applied to a random start before any is kept.
_POWER_STEPS = 2
# The tolerance by which a float32 product skips blocks of the matrix.
_SKIPPING_TOL = 1e-6
# Up to this many features, their covariance matrix is cheaper than iterating.
_COVARIANCE_FEATURES = 300
# The side of the sample that estimates the norm, which only has to be right within a factor.
_SAMPLED_ROWS = 200
# Rows that are centred at a time, while they are in the cache.
_STRIP_ROWS = 64
# A smaller matrix is filled before threads would have started.
_THREADED_ROWS = 500


def dense_components(
    X: Points,
    masses: Array,
    products: Products,
    count: int,
    tol: float,
    rng: np.random.Generator,
    *,
    spare: bool = True,
) -> Components:
    """From the stored kernel matrix, in NumPy: n² memory, for small n."""
    n = len(masses)
    roots = np.sqrt(masses)
    weighted = bool((masses != 1).any())
    n_threads = products.n_threads if n >= _THREADED_ROWS else 1
    matrix = symmetric_matrix(products.kernel, X, n_threads)

    def centre(rows: slice) -> None:
        block = matrix[rows]
        block -= halves
        block -= halves[rows, None]
        if weighted:
            block *= roots
            block *= roots[rows, None]

    means = matrix @ (masses / masses.sum())
    require_finite(means, products.kernel)
    halves = means - means @ masses / masses.sum() / 2
    run_all(centre, slices(n, _STRIP_ROWS), n_threads)
    noise = ROUNDING * float(np.linalg.norm(matrix) + np.abs(means) @ masses)
    pairs = matrix_eigenpairs(matrix, count, tol, noise, products.n_threads, rng, spare=spare)
    return as_components(pairs, X, masses, means)


def matrix_components(
    K: Array | Sparse,
    masses: Array,
    count: int,
    tol: float,
    n_threads: int,
    rng: np.random.Generator,
) -> Components:
    """From the symmetric part of a precomputed matrix, which is never copied or made dense."""
    probe = rng.standard_normal((len(masses), 1))
    norm = float(np.sqrt(squared_norms(K).sum()))
    asymmetry = np.linalg.norm(times(K, probe, n_threads) - times(K.T, probe, n_threads))

    def multiply(V: Array) -> Array:
        images = times(K, V, n_threads)
        return images if asymmetry <= ROUNDING * norm else (images + times(K.T, V, n_threads)) / 2

    pairs = _cheap_eigenpairs(multiply, masses, count, tol, norm * masses.max(), n_threads, rng)
    return as_components(pairs, None, masses, masses @ K / masses.sum())


def is_bilinear(kernel: Kernel) -> bool:
    """Whether the kernel is a positive multiple of the inner product or of the cosine."""
    facts = kernel.facts
    terms = facts.coefficients or ()
    linear = len(terms) == 2 and terms[0] == 0 and terms[1] > 0
    return linear and facts.argument != "distance" and facts.norm_power == 0


def bilinear_components(
    X: Points, masses: Array, products: Products, count: int, tol: float, rng: np.random.Generator
) -> Components:
    """Ordinary PCA of the (unit) rows, whose components are a few directions."""
    facts, n_threads = products.kernel.facts, products.n_threads
    slope = (facts.coefficients or ())[1]
    features = unit_rows(X)[0] if facts.argument == "angle" else X
    mean = masses @ features / masses.sum()
    if not sp.issparse(X):
        # Centring twice removes what rounding left of a large offset.
        features = features - mean
        features -= masses @ features / masses.sum()

    norm = slope * float(masses @ squared_norms(features))
    require_finite(np.array(norm), products.kernel)
    if sp.issparse(X) or X.shape[1] > min(_COVARIANCE_FEATURES, len(masses)):
        pairs = _cheap_eigenpairs(
            lambda V: slope * times(features, times(features.T, V, n_threads), n_threads),
            masses,
            count,
            tol,
            norm,
            n_threads,
            rng,
        )
        directions = times(features.T, expansion_coefficients(pairs, masses), n_threads)
    else:
        scatter = slope * times(features.T * masses, features, n_threads)
        pairs = all_eigenpairs(scatter, count, ROUNDING * norm)
        directions = pairs.vectors * (pairs.values > 0) / np.sqrt(slope)
    scores = slope * times(features, directions, n_threads)
    scores -= masses @ scores / masses.sum()
    # The expansion's points are the directions, and then the mean.
    points = np.vstack([directions.T, mean])
    lengths = np.sqrt(squared_norms(points)) if facts.argument == "angle" else np.ones(len(points))
    coefficients = np.diag(lengths)
    expansion = Expansion(points, coefficients[:, :-1].copy(), slope * (mean @ directions))
    return Components(pairs.values, pairs.errors, expansion, scores, coefficients[-1])


def product_tol(tol: float, smallest: float | None, norm: float) -> float:
    """The accuracy of products at which an eigenvalue of size `smallest` keeps tol."""
    fraction = _ASSUMED_FRACTION if smallest is None else min(1, smallest / norm)
    return max(FINEST_PRODUCT, min(tol / 10, _COARSEST_PRODUCT) * fraction)


def kernel_norm(X: Points, masses: Array, kernel: Kernel, rng: np.random.Generator) -> float:
    """Roughly the norm of the matrix of absolute kernel values, from a sample of it."""
    left, right = rng.choice(len(masses), (2, _SAMPLED_ROWS), p=masses / masses.sum())
    sample = np.abs(kernel.block(X[left], X[right]))
    norm = max(masses.sum() * sample.mean(), (masses * np.abs(kernel.diagonal(X))).max())
    require_finite(np.array(norm), kernel)
    return float(norm) or 1.0


def iterated_components(
    X: Points,
    masses: Array,
    products: Products,
    count: int,
    tol: float,
    rng: np.random.Generator,
    guess: Components | None = None,
    trust_guess: bool = False,
) -> Components:
    """By block Lanczos on the planner's products, from a guess if there is one."""
    n, width, roots = len(masses), block_width(count), np.sqrt(masses)[:, None]
    norm = kernel_norm(X, masses, products.kernel, rng)
    start, smallest = np.empty((n, 0)), None
    if guess is not None:
        start = roots * guess.scores[:, np.flatnonzero(guess.values > 0)[: 2 * width]]
        smallest = guess.values[count - 1] if start.shape[1] >= count else 0.0
    trust_guess &= start.shape[1] >= width
    # Random columns reach whatever a guess has missed.
    n_random = 0 if trust_guess else max(2, width - start.shape[1])
    require_basis(n, count, start.shape[1] + n_random)
    start = np.hstack([start, rng.standard_normal((n, n_random))])
    if _rounding_pays(X, masses, products, width, tol, smallest, norm):
        found, enough = _rounded_components(X, masses, products, start, count, tol, guess is None)
        if enough:
            return found
        smallest = found.values[:count][-1] or None
    while True:
        accuracy = product_tol(tol, smallest, norm)
        product = products.iterated(products.problem(X, X, accuracy), _STEPS, width + 1)
        multiply = _WithMeans(partial(checked_apply, product), masses)
        pairs = largest_eigenpairs(
            centred(multiply, masses),
            start,
            count,
            tol=tol,
            noise=accuracy * norm,
            n_threads=products.n_threads,
            trust_start=trust_guess,
        )
        start, smallest = pairs.vectors, pairs.values[count - 1]
        if product_tol(tol, smallest, norm) >= accuracy / 3:
            return as_components(pairs, X, masses, multiply.means)


def lanczos_seconds(X: Points, products: Products, count: int, tol: float) -> float:
    """The predicted time of `iterated_components`."""
    n, width = X.shape[0], block_width(count)
    problem = products.problem(X, X, product_tol(tol, None, 1))
    seconds = products.seconds(problem, _STEPS, width)
    basis = _BASIS_SECONDS * n * (_STEPS * width) ** 2
    if tol < _FINEST_ROUNDED_TOL:
        return seconds + basis
    return min(seconds + basis, _rounded_seconds(problem, width) + basis / 2)


def _rounded_seconds(problem: Problem, width: int) -> float:
    return StoredProduct.stored_cost(problem, np.float32).total(_STEPS, width)


def _rounding_pays(
    X: Points,
    masses: Array,
    products: Products,
    width: int,
    tol: float,
    smallest: float | None,
    norm: float,
) -> bool:
    """Whether values that are kept in float32 are the fastest product, and may be good enough."""
    sizes = np.array([norm, masses.min(), masses.max()])
    if tol < _FINEST_ROUNDED_TOL or np.abs(np.log10(sizes)).max() > _FLOAT32_DECADES:
        return False
    if smallest is not None and _allowed_rounding(tol, smallest) < _LEAST_ROUNDING * norm:
        return False
    problem = products.problem(X, X, product_tol(tol, smallest, norm))
    method, seconds = choose_product(problem, "auto", Workload(_STEPS, width))
    return method != "dense" and _rounded_seconds(problem, width) < seconds


def _allowed_rounding(tol: float, smallest: float) -> float:
    return smallest * min(tol / 4, 1 / (2 * NULL_FACTOR))


def _rounded_components(
    X: Points,
    masses: Array,
    products: Products,
    start: Array,
    count: int,
    tol: float,
    is_random: bool,
) -> tuple[Components, bool]:
    """Block Lanczos in float32, and whether its rounding was small beside the last eigenvalue."""
    problem = products.problem(X, X, _SKIPPING_TOL)
    announce_direct(problem, Workload(_STEPS, start.shape[1]))
    product = StoredProduct(problem, np.float32)
    products.method = "direct"
    noise = product.rounding_error() * masses.max()
    require_finite(np.array(noise), products.kernel)
    multiply = _WithMeans(product.apply, masses)
    apply = centred(multiply, masses, np.float32)
    start = start.astype(np.float32)
    if is_random and products.kernel.facts.positive_definite:
        # The first blocks add little to the basis, whose cost grows as the square of its size.
        for _ in range(_POWER_STEPS):
            start = apply(orthonormal_complement(start, [], products.n_threads))
    pairs = largest_eigenpairs(
        apply, start, count, tol=tol, noise=noise, n_threads=products.n_threads
    )
    pairs = pairs._replace(vectors=pairs.vectors.astype(float), images=pairs.images.astype(float))
    smallest = pairs.values[count - 1] if len(pairs.values) >= count else 0.0
    found = as_components(pairs, X, masses, multiply.means.astype(float))
    return found, pairs.settled and noise <= _allowed_rounding(tol, smallest)


class _WithMeans:
    """A product that takes the weighted row means along the first time, as one more column."""

    def __init__(self, multiply: Callable[[Array], Array], masses: Array) -> None:
        self.multiply, self.masses, self.means = multiply, masses, np.empty(0)

    def __call__(self, V: Array) -> Array:
        if len(self.means):
            return self.multiply(V)
        result = self.multiply(np.column_stack([V, self.masses / self.masses.sum()]))
        self.means = result[:, -1].copy()
        return result[:, :-1]


def times(A: Array | Sparse, V: Array, n_threads: int) -> Array:
    """A @ V for a dense or sparse A."""
    return A @ V if sp.issparse(A) else thin_product(A, V, n_threads)


def _cheap_eigenpairs(
    multiply: Callable[[Array], Array],
    masses: Array,
    count: int,
    tol: float,
    norm: float,
    n_threads: int,
    rng: np.random.Generator,
) -> Eigenpairs:
    n, width, apply = len(masses), block_width(count), centred(multiply, masses)
    require_basis(n, count, width)
    if is_narrow(n, count):
        return all_eigenpairs(apply(np.eye(n)), count, ROUNDING * norm)
    start = rng.standard_normal((n, width))
    tol = min(tol, CHEAP_TOL if n <= DENSE_POINTS else _FAIRLY_CHEAP_TOL)
    return largest_eigenpairs(
        apply, start, count, tol=tol, noise=ROUNDING * norm, n_threads=n_threads
    )


def require_basis(n: int, count: int, width: int) -> None:
    """Refuse a Lanczos basis, its images and six working blocks that do not fit in memory."""
    require_memory(
        8 * n * (2 * basis_size(n, width) + 6 * width),
        f"n_components={count} on {n:,} distinct rows",
        "Lower n_components, or raise tol.",
    )


def is_narrow(n: int, count: int, tol: float = 0.0) -> bool:
    """Whether the Lanczos basis and its images would be about as large as the matrix."""
    steps = _STEPS if tol >= _FINEST_ROUNDED_TOL else ROWS_PER_VECTOR // 4
    return n < 2 * steps * block_width(count)
