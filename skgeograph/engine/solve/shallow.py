"""The harmonic extension on a small sparse graph whose nodes are all near a fixed one.

Neighbour graphs in many dimensions are of this kind. Their Cholesky factors fill in, and
aggregates of nodes solve them in about half the time. Aggregates may overlook a weak cut, so the
error is not estimated, but bounded.

For that, one more column solves for t, the steps that a random walk is expected to take to a fixed
node. Let A be the Laplacian on the free nodes. If A t is positive, however rough t is, then A is at
least diag(A t / t), and A^-1 has no negative entry. A residual r therefore bounds the error's
energy by sum(r² t / A t), and its entries by max(t) max(|r| / A t).
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import daxpy

from ...utils import progress
from ...utils.typing import Array, Sparse
from ..linalg.aggregation import aggregation_preconditioner
from ..linalg.cg import Operator, column_dots
from ..linalg.cholesky import SMALL_GRAPH_ENTRIES
from .base import StoredGraph

# Where a node is more edges than this from a fixed one, a factor finishes sooner.
_MAX_HOPS = 8
# By about this many iterations, a factor would have finished.
_MAX_ITERATIONS = 60
# The bound on the error of an entry. True errors are ten to a hundred times smaller.
_ENTRY_BOUND = 1e-2
# Walks longer than this would magnify the rounding of the residual, which the bounds ignore.
_LONGEST_WALK = 1e9
# The size of the right-hand side for t beside the others, since t needs few digits.
_WALK_WEIGHT = 0.1
# The bounds are first worked out when the squared residual has fallen to this multiple of tol²,
_FIRST_CHECK = 3e-3
# and again after it has fallen by this factor, if t gave no bounds.
_RETRY = 100.0


def is_shallow(graph: StoredGraph, fixed: Array) -> bool:
    """Whether `shallow_extension` is likely to beat the graph's own preconditioner."""
    small = sp.issparse(graph.W) and graph.W.nnz <= SMALL_GRAPH_ENTRIES
    if not small or graph.diagonal_gap is not None:
        return False
    reached = fixed
    for _ in range(_MAX_HOPS):
        reached = reached | (graph.W @ reached.astype(np.float64) > 0)
        if reached.all():
            return True
    return False


@progress.portion(progress.SOLVER_PORTION)
def shallow_extension(
    graph: StoredGraph, free: Array, boundary: Array, tol: float, least_energy: float
) -> tuple[Array, int] | None:
    """`boundary` with its `free` rows, which are zero, solved for, and the number of iterations.

    Each column's error is at most `tol` in the Laplacian norm, relative to the column's energy or
    to `least_energy`, whichever is larger. If that cannot be shown, the result is None.
    """
    # Scaled by the roots of the degrees, the system is (I - N) X = B.
    W, roots = graph.W, np.sqrt(graph.degrees) * free
    scale = 1 / np.where(free, roots, np.inf)
    entries = W.data * np.repeat(scale, np.diff(W.indptr)) * scale.take(W.indices)
    N, pulls = sp.csr_array((entries, W.indices, W.indptr), W.shape), graph.laplacian(boundary)
    initial = column_dots(boundary, pulls)
    B = np.column_stack([pulls * -scale[:, None], roots])
    precondition = aggregation_preconditioner(W, scale)
    Z = precondition(B)
    sizes = np.sqrt(column_dots(B, Z))
    sizes[sizes == 0] = 1
    sizes[-1] /= _WALK_WEIGHT
    B /= sizes

    def excess(X: Array) -> float:
        """The largest of the squared bounds, each over what it may be."""
        R = B - X + N @ X
        t, image = X[:, -1], np.where(free, B[:, -1] - R[:, -1], 1)
        longest = (t * scale).max()
        if not (image.min() > 0 and longest * sizes[-1] < _LONGEST_WALK):
            return _RETRY
        squares = np.square(R[:, :-1] * sizes[:-1])
        errors = t / image @ squares
        energies = initial - (sizes**2 * column_dots(X, B + R))[:-1] - errors
        entry = longest**2 * (squares / np.square(image)[:, None]).max()
        relative = (errors / np.maximum(energies, least_energy)).max()
        return float(np.max([relative / tol**2, entry / _ENTRY_BOUND**2]))

    due = _FIRST_CHECK * tol**2
    for iteration, (X, left) in enumerate(_iterates(N, precondition, B, Z / sizes), 1):
        progress.report_error(left, due)
        if left <= due:
            if (factor := excess(X)) <= 1:
                return boundary + X[:, :-1] * sizes[:-1] * scale[:, None], iteration
            due = left / factor
    return None


def _iterates(
    N: Sparse, precondition: Operator, B: Array, P: Array
) -> Iterator[tuple[Array, float]]:
    """Conjugate gradients on I - N: each solution, and the fraction of r' M^-1 r that is left.

    P is the preconditioned B. All columns are treated as one vector, which saves most of the
    arithmetic between products.
    """
    shape, r, p = B.shape, B.flatten(), P.ravel()
    x = np.zeros_like(r)
    first = rz = r @ p
    for _ in range(_MAX_ITERATIONS):
        image = daxpy(p, (N @ p.reshape(shape)).ravel(), a=-1.0)  # (N - I) p
        curvature = -(p @ image)
        if not curvature > 0:
            return
        x, r = daxpy(p, x, a=rz / curvature), daxpy(image, r, a=rz / curvature)
        z = precondition(r.reshape(shape)).ravel()
        previous, rz = rz, r @ z
        yield x.reshape(shape), rz / first
        p = daxpy(p, z, a=rz / previous)
