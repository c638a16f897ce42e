"""Laplacian eigenmaps (Belkin and Niyogi, 2003) of a kernel graph."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ..engine.multilevel.strays import DETACHED, FAINT
from ..engine.spectral.eigen import require_eigenvector_memory
from ..engine.spectral.eigenmap import Eigenmap, eigenmap, with_outliers
from ..graph.blocks.arrays import is_dask
from ..graph.build import build_graph
from ..graph.copies import without_copies
from ..graph.positions import positions
from ..graph.presets import AutoKernel
from ..graph.weighted import WeightedGraph
from ..kernels import Kernel, LocallyScaled
from ..utils.caller import warn_caller
from ..utils.stages import stage
from ..utils.typing import Array, Points, Sparse
from ..utils.validation import check_count
from ._docs import with_shared_docs
from ._graph_base import NODES_PER_EIGENVECTOR, RESIDUAL_PER_EPS, SparsifyingEstimator
from ._lazy import by_blocks, transformed, wants_table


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

    _row_attributes = ("embedding_",)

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
        memory: Any = None,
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
        self.memory = memory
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
            nodes, kernel, _ = self._read_nodes(X, None, sample_weight, run, min_rows=2)
            nodes = nodes.coarsen(kernel, NODES_PER_EIGENVECTOR * count, run, eps)
            if isinstance(kernel, AutoKernel):
                nodes = without_copies(nodes, "smooth", NODES_PER_EIGENVECTOR * count, run)
            _require_nodes(count, len(nodes))
            graph = build_graph(nodes, kernel, "smooth", count + 2, run)
            # The graph of a kernel that is named by its formula loses only what is cut off.
            detached = FAINT if graph.few_dimensions else DETACHED
            detached *= not isinstance(kernel, Kernel)
            locate = None if graph.points is None else partial(positions, nodes, run)
            with stage("finding eigenvectors"):
                tol = RESIDUAL_PER_EPS * eps
                found = eigenmap(graph.weights, count, tol, detached, locate, run.rng)
            self.eigenvalues_ = found.values
            nearest_among = graph.nearest_among(run.n_threads)
            self._node_vectors = with_outliers(graph.weights, found, nearest_among)
            self._keep(graph)
            self.outliers_ = nodes.to_rows(~found.kept, _no_outliers)
            _warn_of_pieces(graph, found, int(self.outliers_.sum()))
            with stage("placing the rows"):
                if graph.interpolates:
                    self._row_vectors = self._extend(nodes.rows.X)
                else:
                    self._row_vectors = nodes.to_rows(self._node_vectors, self._extend)
        self.embedding_ = transformed(self, X) if is_dask(X) else self._row_vectors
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
        self.fit(X, y, sample_weight)
        return self.transform(X) if is_dask(X) and wants_table(self) else self.embedding_.copy()

    @by_blocks(lambda self: (np.float64, self._n_features_out))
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
        return self._predict_rows(X, lambda rows: self._row_vectors[rows], self._extend)

    @property
    def affinity_matrix_(self) -> Sparse:
        check_is_fitted(self)
        return self._cache.get("affinity", self._row_graph)

    @property
    def _n_features_out(self) -> int:
        return len(self.eigenvalues_)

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


def _warn_of_pieces(graph: WeightedGraph, found: Eigenmap, n_outliers: int) -> None:
    """Warn of a disconnected graph, and of any change to a graph that the user has defined."""
    n_components = graph.weights.components.max() + 1
    if found.n_components > 1:
        warn_caller(
            f"The graph has {n_components} connected components, so the first coordinates only "
            "tell them apart. Widen the kernel, or embed each component by itself.",
        )
    if n_outliers and (n_components > 1 or not isinstance(graph.kernel, LocallyScaled)):
        pieces = f"{n_components} connected components" if n_components > 1 else "loose ends"
        warn_caller(
            f"The graph has {pieces}. {n_outliers} rows in tiny groups would shrink all others to "
            "a dot, so they were set aside; outliers_ marks them. Widen the kernel, or drop them."
        )
