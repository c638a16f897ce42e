"""The smallest eigenpairs of L x = lambda D x, with residuals that are checked.

Components give the null space exactly. The rest comes from LAPACK on a small graph, and
otherwise from the locally optimal block preconditioned iteration of Knyazev (2001), started
from the graph's outline. The iteration is written out here because SciPy's stops on plain
residuals, which hide wrong vectors when eigenvalues are tiny, and breaks down silently with a
nearly singular preconditioner.
"""

import warnings

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from sklearn.exceptions import ConvergenceWarning

from ...utils.typing import Array
from ..linalg.cg import Operator, column_dots
from ..solve.base import SHIFT, Graph, StoredGraph

# Up to this many nodes of a dense graph, a full tridiagonalisation is the fastest route.
_LAPACK_NODES = 400
_MAX_ITERATIONS = 300
_FAINT_SWEEPS = 10
_LEAST_GAP = 1e-5
# The residual of eigenvectors that only guide a choice or start an iteration.
ROUGH = 0.03
# Bytes for each entry of the eigenvectors: three blocks, their products, and copies.
BYTES_PER_ENTRY = 8 * 16


def smallest_eigenpairs(
    graph: Graph, count: int, tol: float, rng: np.random.Generator, start: Array | None = None
) -> tuple[Array, Array]:
    """`count` eigenvalues, ascending, and eigenvectors that are orthonormal in the volumes.

    Each residual, in the norm of L^+, is at most `tol` times the root of the eigenvalue, so
    eigenvalues are right to about tol ** 2. Every node needs a positive volume. `start` may
    hold guesses on the nodes of the outline, the null space included.
    """
    stored, nodes = graph.outline
    n_null = int(stored.components.max()) + 1
    if stored is not graph and n_null < count:
        known = min(_with_guards(count), len(stored.masses))
        if start is None:
            start = smallest_eigenpairs(stored, known, max(tol, ROUGH), rng)[1]
        highest = start[:, :count][:, -1:]
        graph.sharpen(tol * max(float(highest[:, 0] @ stored.laplacian(highest)[:, 0]), SHIFT))
        start = start if nodes is None else start[nodes]
    volumes, components = graph.volumes, graph.components
    sizes = np.bincount(components, volumes)
    largest = np.argsort(-np.bincount(components, graph.masses), kind="stable")[:count]
    null = (components[:, None] == largest) / np.sqrt(sizes[largest])
    if n_null >= count:
        return np.zeros(count), null
    root = np.sqrt(volumes)[:, None]
    from_scratch = start is None and not sp.issparse(stored.W)
    small = len(root) <= max(_LAPACK_NODES if from_scratch else 0, 5 * count)
    if isinstance(graph, StoredGraph) and small:
        values, U = _by_lapack(graph, root, root * null, count - n_null)
    else:
        U = rng.standard_normal((len(root), min(_with_guards(count), len(root)) - n_null))
        U *= root / np.linalg.norm(root)
        if start is not None:
            guesses = root * start[:, n_null:][:, : U.shape[1]]
            U[:, : guesses.shape[1]] = guesses
        values, U = _iterate(
            lambda V: graph.laplacian(V / root) / root,
            lambda R: root * graph.shifted_inverse(root * R),
            root * null,
            U,
            count - n_null,
            tol,
        )
    vectors = U / root
    vectors *= np.sign(U[np.abs(U).argmax(axis=0), np.arange(U.shape[1])])
    return np.append(np.zeros(n_null), np.maximum(values, 0)), np.hstack([null, vectors])


def _with_guards(count: int) -> int:
    """Extra vectors widen the gap on which the iteration's speed depends."""
    return count + max(2, count // 5)


def _by_lapack(graph: StoredGraph, root: Array, null: Array, count: int) -> tuple[Array, Array]:
    W = graph.W.toarray() if sp.issparse(graph.W) else graph.W
    # The spectrum lies in [0, 2], so this moves the null space beyond its end.
    matrix = (3 * null) @ null.T - W / root / root.T
    matrix[np.diag_indices(len(W))] += graph.degrees / graph.volumes
    values, U = scipy.linalg.eigh(matrix, subset_by_index=(0, count - 1), check_finite=False)
    # LAPACK's error is absolute, and swamps the entries of nodes with almost no volume. Those
    # follow from their neighbours' by the eigenvalue equation.
    faint = (root[:, 0] < 1e-8 * root.max()) & (np.abs(U).max(axis=1) < 1e-8)
    if faint.any():
        U[faint] = 0
        ties = W[faint] / root[faint] / root.T
        slack = (graph.degrees / graph.volumes)[faint, None] - values
        for _ in range(_FAINT_SWEEPS):
            U[faint] = ties @ U / np.where(np.abs(slack) > 0.1, slack, np.inf)
    return values, U


def _orthonormal(V: Array, against: list[Array]) -> Array:
    """An orthonormal basis for what V adds to some orthonormal blocks."""
    for _ in range(3):
        before = column_dots(V, V)
        for block in against:
            V = V - block @ (block.T @ V)
        gram = V.T @ V
        scale = np.where(np.diag(gram) > 1e-28 * before, np.diag(gram), np.inf) ** -0.5
        sizes, directions = np.linalg.eigh(gram * scale * scale[:, None])
        kept = sizes > 1e-14 * len(sizes)
        V = V @ (scale[:, None] * directions[:, kept] / np.sqrt(sizes[kept]))
        # Rounding is amplified by as much as the vectors shrank; a second pass removes it.
        if not kept.any() or (sizes[kept].min() * np.diag(gram) > 1e-5 * before).all():
            break
    return V


def _iterate(
    operator: Operator, precondition: Operator, null: Array, U: Array, count: int, tol: float
) -> tuple[Array, Array]:
    basis = _orthonormal(U, [null])
    images, width = operator(basis), basis.shape[1]
    for _ in range(_MAX_ITERATIONS):
        values, rotation = np.linalg.eigh(basis.T @ images)
        values, lowest = values[:width], rotation[:, :width]
        # The direction of the last step, made orthogonal to the new vectors in the small space.
        rest = rotation[:, width:]
        last_step = rest @ np.linalg.qr(rest[:width].T)[0] if rest.size else rest
        combination = np.hstack([lowest, last_step])
        basis, images = basis @ combination, images @ combination
        residuals = images[:, :width] - basis[:, :width] * values
        residuals -= null @ (null.T @ residuals)
        corrections = precondition(residuals)
        errors = column_dots(residuals, corrections) / (np.abs(values) + SHIFT)
        # A wide kernel crowds all eigenvalues near one, where only the gaps tell vectors apart.
        gaps = np.clip(2 * (values[-1] - values), _LEAST_GAP, 1)
        unsettled = errors > (tol * np.where(values > 0.3, gaps, 1)) ** 2
        if not unsettled[:count].any():
            break
        fresh = _orthonormal(corrections[:, unsettled], [null, basis])
        if not fresh.size:
            break
        basis, images = np.hstack([basis, fresh]), np.hstack([images, operator(fresh)])
    if errors[:count].max() > tol**2:
        warnings.warn(
            f"Eigenvectors reached a residual of {errors[:count].max() ** 0.5:.1e}, not {tol:.1e}. "
            "Widen the kernel, or loosen eps.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return values[:count], basis[:, :count]
