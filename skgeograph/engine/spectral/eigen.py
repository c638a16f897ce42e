"""The smallest eigenpairs of L x = lambda D x, with residuals that are checked.

Components give the null space exactly. The rest comes from LAPACK on a small graph, and
otherwise from LOBPCG, started from the eigenvectors of the coarse graph.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ...utils.limits import require_memory
from ...utils.typing import Array
from ..linalg.lobpcg import lobpcg
from ..solve.base import SHIFT, Choice, Graph, StoredGraph

# Up to this many nodes of a dense graph, a full tridiagonalisation is the fastest route.
_LAPACK_NODES = 400
_FAINT_SWEEPS = 10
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
    hold guesses on the nodes of the coarse graph, the null space included. The method that ran
    is recorded in ``graph.choices["eigensolver"]``.
    """
    stored = graph.coarse_graph
    n_null = int(stored.components.max()) + 1
    if not graph.is_exact and n_null < count:
        known = min(_with_guards(count), len(stored.masses))
        if start is None:
            start = smallest_eigenpairs(stored, known, max(tol, ROUGH), rng)[1]
        highest = start[:, :count][:, -1:]
        eigenvalue = float(highest[:, 0] @ stored.laplacian(highest)[:, 0])
        graph = graph.with_tol(tol * max(eigenvalue, SHIFT))
        start = graph.prolong(start)
    volumes, components = graph.volumes, graph.components
    sizes = np.bincount(components, volumes)
    largest = np.argsort(-np.bincount(components, graph.masses), kind="stable")[:count]
    null = (components[:, None] == largest) / np.sqrt(sizes[largest])
    if n_null >= count:
        reason = f"The graph has {n_null:,} connected components, which give the eigenvectors."
        graph.choices["eigensolver"] = Choice("components", reason)
        return np.zeros(count), null
    root = np.sqrt(volumes)[:, None]
    from_scratch = start is None and not sp.issparse(stored.W)
    small = len(root) <= max(_LAPACK_NODES if from_scratch else 0, 5 * count)
    if graph.is_exact and small:
        reason = f"For {count} eigenvectors of {len(root):,} nodes, a dense solver is fastest."
        graph.choices["eigensolver"] = Choice("lapack", reason)
        values, U = _by_lapack(stored, root, root * null, count - n_null)
    else:
        U = rng.standard_normal((len(root), min(_with_guards(count), len(root)) - n_null))
        U *= root / np.linalg.norm(root)
        if start is not None:
            guesses = root * start[:, n_null:][:, : U.shape[1]]
            U[:, : guesses.shape[1]] = guesses
        reason = f"Only {count} eigenvectors of {len(root):,} nodes are needed, so it iterates."
        graph.choices["eigensolver"] = Choice("lobpcg", reason)
        values, U = lobpcg(
            lambda V: graph.laplacian(V / root) / root,
            lambda R: root * graph.shifted_preconditioner(root * R),
            root * null,
            U,
            count - n_null,
            tol,
            SHIFT,
            graph.n_threads,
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


def require_eigenvector_memory(name: str, count: int, n_nodes: int) -> None:
    """Refuse more eigenvectors than fit in memory. `name` is the parameter that asks for them."""
    needed = BYTES_PER_ENTRY * n_nodes * count
    require_memory(needed, f"{name}={count} on {n_nodes:,} points", f"Lower {name}.")
