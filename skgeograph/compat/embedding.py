"""scikit-learn's ``SpectralEmbedding`` and ``spectral_embedding``."""

import warnings
from typing import Any, ClassVar, Self

import scipy.sparse as sp
from sklearn import manifold
from sklearn.manifold import spectral_embedding as sklearn_spectral_embedding
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from ..utils.parallel import resolve_threads
from ..utils.typing import Array
from . import _parameters as accepted
from ._dispatch import engine_runs, shape_of
from ._neighbors import neighbor_affinity, precomputed_neighbor_affinity
from ._spectral import SpectralDropIn, embed_matrix, make_eigenmap, why_slower

_SOLVER_RULES = {
    "n_components": accepted.COUNT,
    "eigen_solver": accepted.EIGEN_SOLVER,
    "random_state": accepted.RANDOM_STATE,
    "eigen_tol": accepted.EIGEN_TOL,
}
_FUNCTION_RULES = _SOLVER_RULES | {
    "norm_laplacian": accepted.BOOLEAN,
    "drop_first": accepted.BOOLEAN,
}
# Unless n_neighbors is given, there are this many rows for each neighbour.
_ROWS_PER_NEIGHBOR = 10


class SpectralEmbedding(SpectralDropIn, manifold.SpectralEmbedding):
    """:class:`sklearn.manifold.SpectralEmbedding`, without the dense matrix or an exact factor.

    The parameters, attributes and methods are scikit-learn's. The ``affinity_matrix_`` of "rbf" is
    computed on first use. See :doc:`/from_sklearn`.

    Examples
    --------
    >>> from sklearn.datasets import make_s_curve
    >>> from skgeograph.compat import SpectralEmbedding
    >>> X, _ = make_s_curve(1000, random_state=0)
    >>> SpectralEmbedding(affinity="rbf", gamma=5).fit_transform(X).shape
    (1000, 2)
    """

    _rules: ClassVar = _SOLVER_RULES | {
        "affinity": accepted.one_of(
            "nearest_neighbors", "rbf", "precomputed", "precomputed_nearest_neighbors"
        )
        | accepted.FUNCTION,
        "gamma": accepted.NONE | accepted.NONNEGATIVE,
        "n_neighbors": accepted.NONE | accepted.COUNT,
        "n_jobs": accepted.N_JOBS,
    }

    def fit(self, X: Any, y: Any = None) -> Self:
        """Embed the rows of X, or the nodes of a precomputed graph. y is ignored."""
        return self._dispatch_fit(X, y)

    def _why_slower(self, X: Any) -> str | None:
        # The default number of neighbours makes a graph that factors like a dense one.
        sparse = self._has_sparse_graph(X) and (self.affinity == "precomputed" or self.n_neighbors)
        return why_slower(shape_of(X)[0], self.n_components + 1, sparse=bool(sparse))

    def _has_sparse_graph(self, X: Any) -> bool:
        if self.affinity == "nearest_neighbors":
            return not sp.issparse(X)
        if self.affinity == "precomputed":
            return bool(sp.issparse(X))
        return self.affinity == "precomputed_nearest_neighbors"

    def _fit_on_engine(self, X: Any, y: Any) -> None:
        X = validate_data(self, X, accept_sparse="csr", ensure_min_samples=2)
        eigenmap = make_eigenmap(
            X.shape[0],
            self.n_components + 1,
            self.eigen_solver,
            check_random_state(self.random_state),
            self._n_threads,
            sparse=self._has_sparse_graph(X),
            drop_first=True,
        )
        affinity = self.affinity
        if affinity == "nearest_neighbors" and sp.issparse(X):
            warnings.warn(
                "As in scikit-learn, a sparse X gets affinity='rbf', not 'nearest_neighbors'.",
                stacklevel=4,
            )
            affinity = "rbf"
        if affinity == "rbf":
            self.gamma_ = 1 / X.shape[1] if self.gamma is None else self.gamma
            vectors = self._embed_kernel(eigenmap, X, "rbf", {"gamma": self.gamma_})
        else:
            self.affinity_matrix_ = self._stored_affinity(X)
            vectors = embed_matrix(eigenmap, self.affinity_matrix_)
        self.embedding_ = vectors[:, 1:]

    def _stored_affinity(self, X: Any) -> Any:
        if self.affinity == "nearest_neighbors":
            self.n_neighbors_ = self.n_neighbors or max(X.shape[0] // _ROWS_PER_NEIGHBOR, 1)
            return neighbor_affinity(X, self.n_neighbors_, self._n_threads)
        if self.affinity == "precomputed_nearest_neighbors":
            return precomputed_neighbor_affinity(X, self.n_neighbors, self.n_jobs)
        return X if self.affinity == "precomputed" else self.affinity(X)


def spectral_embedding(
    adjacency: Any,
    *,
    n_components: int = 8,
    eigen_solver: str | None = None,
    random_state: Any = None,
    eigen_tol: float | str = "auto",
    norm_laplacian: bool = True,
    drop_first: bool = True,
) -> Array:
    """:func:`sklearn.manifold.spectral_embedding`: the lowest eigenvectors of a graph's Laplacian.

    The parameters are scikit-learn's. See :doc:`/from_sklearn`.

    Examples
    --------
    >>> import numpy as np
    >>> from skgeograph.compat import spectral_embedding
    >>> path = np.eye(50, k=1) + np.eye(50, k=-1)
    >>> spectral_embedding(path, n_components=3).shape
    (50, 3)
    """
    options = {
        "n_components": n_components,
        "eigen_solver": eigen_solver,
        "random_state": random_state,
        "eigen_tol": eigen_tol,
        "norm_laplacian": norm_laplacian,
        "drop_first": drop_first,
    }
    n = shape_of(adjacency)[0]
    sparse = sp.issparse(adjacency)
    unsupported = accepted.broken_rule(options, _FUNCTION_RULES)
    slower = None if unsupported else why_slower(n, n_components + 1, sparse=sparse)
    if not engine_runs("spectral_embedding", unsupported, slower):
        return sklearn_spectral_embedding(adjacency, **options)
    n_dropped = int(drop_first)
    eigenmap = make_eigenmap(
        n,
        n_components + n_dropped,
        eigen_solver,
        check_random_state(random_state),
        resolve_threads(None),
        sparse=sparse,
        drop_first=drop_first,
        normalized=norm_laplacian,
    )
    return embed_matrix(eigenmap, adjacency)[:, n_dropped:]
