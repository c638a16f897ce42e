"""Laplacian eigenmaps (Belkin and Niyogi, 2003) of a kernel graph that is never formed."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ..kernels import Kernel, LocallyScaled
from ..utils.typing import Array, Points, Sparse
from ..utils.validation import check_count
from ._affinity import Affinity, build_affinity
from ._base import Run
from ._dask.blocks import is_dask, lazily
from ._dask.contraction import contracted
from ._docs import with_shared_docs
from ._eigenmap import Eigenmap, eigenmap
from ._graph_base import (
    NODES_PER_EIGENVECTOR,
    RESIDUAL_PER_EPS,
    SparsifyingEstimator,
    require_eigenvector_memory,
)
from ._validation import warn_caller

# A group that keeps three quarters of its edges' weight to itself may be set aside as an outlier.
# The graph of a kernel that is named by its formula loses only groups that are all but cut off.
_OUTLIER_EIGENVALUE, _CUT_OFF_EIGENVALUE = 0.25, 1e-6


@with_shared_docs
class SparsifiedSpectralEmbedding(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, SparsifyingEstimator
):
    """Coordinates that vary as smoothly as possible over the kernel graph, for new rows too.

    Parameters
    ----------
    n_components : int, default=2
        The number of coordinates.
    %(kernel)s
    eps : float, default=0.3
        The spectral error, in (0, 1), allowed between the kernel's graph and the one embedded.
    %(running)s

    Attributes
    ----------
    embedding_ : ndarray of shape (n_samples, n_components)
        The eigenvectors of the random-walk Laplacian after the constant one.
    eigenvalues_ : ndarray of shape (n_components,)
        Their eigenvalues, rising.
    outliers_ : ndarray of bool of shape (n_samples,)
        The rows in tiny groups that are barely attached. They are left out of the eigenproblem,
        and take the coordinates of the nearest other row. For a Dask array, it covers the sample.
    affinity_matrix_ : scipy.sparse.csr_array of shape (n_samples, n_samples)
        A sparse graph within `eps` of that of `kernel_`. It is built when first read.
    %(fitted)s

    See Also
    --------
    sklearn.manifold.SpectralEmbedding : The same method on the stored matrix.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import make_swiss_roll
    >>> from skgeograph import SparsifiedSpectralEmbedding
    >>> X, position = make_swiss_roll(2000, random_state=0)
    >>> unrolled = SparsifiedSpectralEmbedding(1, random_state=0).fit_transform(X)
    >>> bool(abs(np.corrcoef(unrolled[:, 0], position)[0, 1]) > 0.95)
    True
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        kernel: str | Kernel | LocallyScaled = "auto",
        gamma: float | None = None,
        n_neighbors: int | None = None,
        metric: str | Callable[..., float] = "euclidean",
        metric_params: dict[str, Any] | None = None,
        eps: float = 0.3,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_components = n_components
        self.kernel = kernel
        self.gamma = gamma
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.metric_params = metric_params
        self.eps = eps
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the coordinates.

        Parameters
        ----------
        %(rows)s
        y : None
            Ignored.
        %(weights)s

        Returns
        -------
        SparsifiedSpectralEmbedding
            The fitted estimator.
        """
        with self._fitting() as run:
            count = check_count("n_components", self.n_components)
            eps = self._read_eps(run)
            rows, _, weights = self._in_memory(run, X, None, sample_weight)
            data = self._read_input(rows, weights, run, min_rows=2)
            data = data.coarsened(run, NODES_PER_EIGENVECTOR * count, eps)
            _require_nodes(count, data.n_nodes)
            data = contracted(data, run)
            affinity = build_affinity(data, run, "smooth", count + 2)
            limit = _CUT_OFF_EIGENVALUE if isinstance(data.kernel, Kernel) else _OUTLIER_EIGENVALUE
            with run.stage("finding eigenvectors"):
                found = eigenmap(affinity.graph, count, RESIDUAL_PER_EPS * eps, limit, run.rng)
            self.eigenvalues_ = found.values
            self._node_vectors = _place_outliers(affinity, found, run)
            self._store_graph(data, affinity)
            self.outliers_ = self._on_rows(data.nodes, ~found.kept, _no_outliers)
            _warn_of_pieces(affinity, found, int(self.outliers_.sum()))
            with run.stage("placing the rows"):
                if self._graph.interpolates:
                    self._row_vectors = self._extend(data.rows.X)
                else:
                    self._row_vectors = self._on_rows(data.nodes, self._node_vectors, self._extend)
        self.embedding_ = self._coordinates(X) if is_dask(X) else self._row_vectors
        return self

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Array:
        """Find the coordinates, and return those of X.

        Parameters
        ----------
        %(rows)s
        y : None
            Ignored.
        %(weights)s

        Returns
        -------
        ndarray of shape (n_samples, n_components)
            A copy of `embedding_`.
        """
        return self.fit(X, y, sample_weight).embedding_.copy()

    def transform(self, X: Any) -> Array:
        """The coordinates of rows, by the Nystrom extension of the eigenvectors.

        Parameters
        ----------
        %(queries)s

        Returns
        -------
        ndarray of shape (n_queries, n_components)
            The coordinates.
        """
        check_is_fitted(self)
        return self._coordinates(X)

    @property
    def affinity_matrix_(self) -> Sparse:
        check_is_fitted(self)
        return self._cache.get("affinity", self._row_graph)

    @property
    def _n_features_out(self) -> int:
        return len(self.eigenvalues_)

    def _coordinates(self, X: Any) -> Array:
        if is_dask(X):
            return lazily(self, "_coordinates", X, np.float64, self._n_features_out)
        return self._predict_rows(X, lambda rows: self._row_vectors[rows], self._extend)

    def _extend(self, X: Points) -> Array:
        return self._graph.extend(X, self._node_vectors, self._n_threads, self.eigenvalues_)


def _require_nodes(count: int, n_nodes: int) -> None:
    if n_nodes <= count:
        raise ValueError(
            f"n_components={count} needs more than {count} distinct rows with weight, and X "
            f"has {n_nodes}. Lower n_components."
        )
    require_eigenvector_memory("n_components", count, n_nodes)


def _no_outliers(X: Points) -> Array:
    return np.zeros(X.shape[0], bool)


def _place_outliers(affinity: Affinity, found: Eigenmap, run: Run) -> Array:
    """The coordinates of all nodes. An outlier takes those of the nearest node that is none."""
    kept = found.kept
    if kept.all():
        return found.vectors
    vectors = np.zeros((len(kept), found.vectors.shape[1]))
    vectors[kept] = found.vectors
    if affinity.fitted.points is not None:
        vectors[~kept] = found.vectors[affinity.fitted.nearest_among(kept, run.n_threads)]
        return vectors
    # Without points, outliers take the mean over their edges, working outwards from the others.
    # Those that no path reaches stay at the origin.
    edges, placed = affinity.graph.coarse_graph.W[~kept], kept.copy()
    outliers = np.flatnonzero(~kept)
    while True:
        totals = edges @ placed.astype(np.float64)
        front = (totals > 0) & ~placed[outliers]
        if not front.any():
            return vectors
        vectors[outliers[front]] = edges[front] @ vectors / totals[front, None]
        placed[outliers[front]] = True


def _warn_of_pieces(affinity: Affinity, found: Eigenmap, n_outliers: int) -> None:
    """Warn of a disconnected graph, and of any change to a graph that the user has defined."""
    n_components = affinity.graph.components.max() + 1
    if found.n_components > 1:
        warn_caller(
            f"The graph has {n_components} connected components, so the first coordinates only "
            "tell them apart. Widen the kernel, or embed each component by itself.",
        )
    if n_outliers and (n_components > 1 or not isinstance(affinity.fitted.kernel, LocallyScaled)):
        pieces = f"{n_components} connected components" if n_components > 1 else "loose ends"
        warn_caller(
            f"The graph has {pieces}. {n_outliers} rows in tiny groups would shrink all others to "
            "a dot, so they were set aside; outliers_ marks them. Widen the kernel, or drop them."
        )
