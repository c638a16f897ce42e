"""The largest eigenpairs of a symmetric operator, by restarted block Lanczos.

A kernel product costs little more for a block of vectors than for one, and a block finds repeated
eigenvalues, so this takes far fewer products than ARPACK. The basis is kept fully orthogonal and
grows by the residuals of the Ritz vectors, which spans the block Krylov space.
An eigenvalue's error is estimated as residual² / gap (Kato and Temple).
Inside a cluster of eigenvalues there is no gap, and a small residual only shows that some
eigenvalue is near. There the error is how far above the Ritz value an eigenvalue could still hide.

References
----------
G. H. Golub and R. Underwood, "The block Lanczos method for computing eigenvalues", 1977.
Y. Saad, "On the rates of convergence of the Lanczos and the block-Lanczos methods", 1980.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ...utils import progress
from ...utils.parallel import matmul
from ...utils.typing import Array
from .orth import orthonormal_complement

# A random start can have small residuals while it misses a few outlying eigenvalues altogether.
# Two further steps bring those out.
LEAST_STEPS = 3
MOST_STEPS = 300
# Eigenvalues within this many times the operator's own error cannot be told from zero.
NULL_FACTOR = 400
# The basis holds between these many blocks, the more if it stays under BASIS_ENTRIES.
LEAST_BLOCKS, MOST_BLOCKS = 4, 10
BASIS_ENTRIES = 2**24
# A value below this fraction of another is clear of it.
_CLEAR_DROP = 0.8
# A gap of this many residuals sets a value apart from the rest of the spectrum.
_CLEAR_GAP = 4
# Positive eigenvalues below this fraction of the most negative one would take hundreds of steps.
_NEGLIGIBLE_FRACTION = 3e-5
# A Ritz value's rises are taken to shrink at least at this rate, and their sum gets this margin.
_SLOWEST_RATE = 0.9
_RISE_MARGIN = 4
# The relative distances above a Ritz value at which a hidden eigenvalue is ruled out.
_HIDING_PLACES = np.geomspace(1e-15, 1, 151)


class Eigenpairs(NamedTuple):
    """Values in descending order, unit vectors as columns, the operator times those, and errors.

    A value that is not clearly positive is given as zero. `errors` are relative to the values.
    """

    values: Array
    vectors: Array
    images: Array
    errors: Array
    settled: bool = True


def block_width(count: int) -> int:
    """Vectors to carry for `count` eigenpairs. The spare ones open a gap below the last."""
    return count + max(4, count // 4)


def width_with_gap(values: Array, count: int) -> int | None:
    """How many of these descending values reach a gap below the first `count`; None if none does.

    Errors are of second order only above a gap, so a block should hold a whole cluster of values.
    """
    below = np.flatnonzero(values <= _CLEAR_DROP * values[:count][-1])
    return max(block_width(count), int(below[0]) + 1) if len(below) else None


def basis_size(n: int, width: int) -> int:
    """The most vectors of length n that the iteration keeps, and as many images."""
    return width * min(MOST_BLOCKS, max(LEAST_BLOCKS, BASIS_ENTRIES // (n * width)))


def temple_errors(values: Array, residuals: Array, ceiling: float) -> Array:
    """Absolute errors of Ritz values, if the rest of the spectrum lies below `ceiling`."""
    gaps = np.maximum(values - ceiling, residuals)
    # Doubled, because the ceiling is itself an estimate.
    return 2 * residuals * residuals / np.where(gaps > 0, gaps, 1)


def _hidden_errors(values: Array, residuals: Array, lowest: float, n: int, steps: int) -> Array:
    """How far above each Ritz value of a block an eigenvalue may lie that is not yet found.

    An eigenvector has about 1 / n of the squared length of a random start. It keeps at least that
    much in the Ritz vectors below it, and so shows in their residuals. It has also been amplified
    over the spectrum below the block by a Chebyshev polynomial of degree ``steps - 1``.
    """
    tiny = np.finfo(float).tiny
    distances = np.maximum(np.abs(values)[:, None] * _HIDING_PLACES, tiny)
    spread = max(values[-1] - lowest, residuals[-1], np.finfo(float).eps * abs(values[0]), tiny)
    gaps = (distances + (values - values[-1])[:, None]) / spread
    log_gain = 2 * (steps - 1) * np.arccosh(1 + 2 * gaps) - np.log(4)
    ruled_out = log_gain >= np.log(n * spread) - np.log(distances)
    by_steps = np.where(ruled_out, distances, distances[:, -1:]).min(axis=1)
    return np.minimum(by_steps, np.sqrt(n) * residuals)


def _remaining_rise(history: list[Array], count: int, noise: float) -> Array:
    """How much more each Ritz value would rise at the slowest rate seen in the last three steps."""
    if len(history) < 3:
        return np.zeros_like(history[-1])
    earlier, latest = np.abs(np.diff(history, axis=0))
    rates = latest / np.maximum(earlier, np.finfo(float).eps * np.abs(history[-1]).max() or 1)
    rate = min(rates[:count].max(where=latest[:count] > noise, initial=0), _SLOWEST_RATE)
    return _RISE_MARGIN * latest * rate / (1 - rate)


def _eigh(matrix: Array) -> tuple[Array, Array]:
    """Descending eigenvalues in float64, and their vectors, from the lower triangle."""
    # NumPy would widen float32, at twice the cost.
    solve = partial(scipy.linalg.eigh, driver="evd") if matrix.itemsize == 4 else np.linalg.eigh
    values, vectors = solve(matrix)
    return values[::-1].astype(np.float64), np.ascontiguousarray(vectors[:, ::-1])


@progress.portion(progress.SOLVER_PORTION)
def largest_eigenpairs(
    apply: Callable[[Array], Array],
    start: Array,
    count: int,
    *,
    tol: float,
    noise: float,
    n_threads: int,
    trust_start: bool = False,
    most_steps: int = MOST_STEPS,
) -> Eigenpairs:
    """As many algebraically largest eigenpairs as `start` has columns, `count` within tol.

    `start` has shape (n, width), and `apply` maps such a block to another. `noise` bounds the error
    of `apply` on a unit vector. `trust_start` says that the start is known to overlap every leading
    eigenvector, so that one product may be enough. The basis has the precision of `start`.
    """
    n, width = start.shape
    basis = np.empty((n, basis_size(n, width)), start.dtype, "F")
    images, projected = np.empty_like(basis), np.zeros((basis.shape[1],) * 2, start.dtype)
    block = orthonormal_complement(start, [], n_threads)
    size = 0
    lowest = np.inf
    history: list[Array] = []
    for step in range(1, most_steps + 1):
        new = slice(size, size := size + block.shape[1])
        basis[:, new], images[:, new] = block, apply(block)
        projected[new, :size] = matmul(images[:, new].T, basis[:, :size], n_threads)
        spectrum, rotation = _eigh(projected[:size, :size])
        values = spectrum[:width]
        vectors = matmul(basis[:, :size], rotation[:, :width], n_threads)
        mapped = matmul(images[:, :size], rotation[:, :width], n_threads)
        block = mapped - vectors * values.astype(start.dtype)
        residuals = np.sqrt(np.einsum("ij,ij->j", block, block), dtype=np.float64)

        ceiling = values[-1] + residuals[-1]
        null = values <= NULL_FACTOR * noise
        separated = values - ceiling > _CLEAR_GAP * residuals
        errors = temple_errors(values, residuals, ceiling) + noise
        lowest = min(lowest, spectrum[-1])
        hidden = _hidden_errors(values, residuals, lowest, n, step)
        history = [*history[-2:], np.resize(values, width)]
        # The ceiling is too low while the block is still finding eigenvalues. Its values then rise.
        remaining = _remaining_rise(history, count, noise)[: len(values)]
        doubt = np.where(separated, np.minimum(remaining, hidden), hidden)
        errors = np.where(residuals > noise, np.maximum(errors, doubt), errors)
        errors /= np.where(null, 1, values)
        # Below zero only the size of the negative spectrum can say what is small.
        negligible = max(NULL_FACTOR * noise, -_NEGLIGIBLE_FRACTION * spectrum[-1])
        errors[null] = np.where(residuals[null] <= negligible, 0, 1)
        settled = ((errors <= tol) | (residuals <= noise))[:count].all()
        progress.report_error(errors[:count].max(), tol)
        early = trust_start and separated[:count].all()
        if settled and len(values) >= count and (early or step >= LEAST_STEPS):
            break

        if size + width > basis.shape[1]:
            kept = rotation[:, : basis.shape[1] // 2]
            for array in (basis, images):
                array[:, : kept.shape[1]] = matmul(array[:, :size], kept, n_threads)
            size = kept.shape[1]
            projected[:size, :size] = np.diag(spectrum[:size])
        block = orthonormal_complement(block[:, residuals > noise], [basis[:, :size]], n_threads)
        if not block.shape[1]:
            break
    return Eigenpairs(np.where(null, 0, values), vectors, mapped, errors, bool(settled))
