"""Laplacian eigenmaps (Belkin and Niyogi, 2003) of a kernel graph that is never formed."""

import warnings
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from ..engine.solve.base import Graph
from ..engine.spectral.eigen import smallest_eigenpairs
from ..kernels import Kernel, LocallyScaled
from ..utils.typing import Array, Points, Sparse
from ..utils.validation import check_count
from ._base import Run
from ._dask.blocks import is_dask, lazily
from ._docs import with_shared_docs
from ._spectral import RESIDUAL_PER_EPS, SparsifyingEstimator, require_eigenvector_memory

# Cells for each coordinate at the least, where the automatic kernel merges points.
_CELLS_PER_COMPONENT = 60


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
        n_neighbors: int = 10,
        metric: str = "euclidean",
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
            count, eps = check_count("n_components", self.n_components), self._read_eps(run)
            rows, _, weights = self._in_memory(run, X, None, sample_weight)
            nodes = self._read(rows, weights, run, min_rows=2)
            nodes = self._merge_cells(nodes, run, eps, _CELLS_PER_COMPONENT * count)
            require_eigenvector_memory("n_components", count, nodes.points.shape[0])
            with self._graph(nodes, run, count + 2, "smooth") as graph:
                self.eigenvalues_, self._node_vectors = self._eigenpairs(graph, count, run)
            with run.stage("placing the rows"):
                self._row_vectors = (
                    self._extend(self._rows)
                    if self._interpolates
                    else self._on_rows(nodes, self._node_vectors, self._extend)
                )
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

    def _eigenpairs(self, graph: Graph, count: int, run: Run) -> tuple[Array, Array]:
        n = len(graph.masses)
        if n <= count:
            raise ValueError(
                f"n_components={count} needs more than {count} distinct rows with weight, and X "
                f"has {n}. Lower n_components."
            )
        n_parts = graph.components.max() + 1
        if n_parts > 1:
            warnings.warn(
                f"The graph has {n_parts} connected components, so the first coordinates only tell "
                "them apart. Widen the kernel, or embed each component by itself.",
                stacklevel=3,
            )
        with run.stage("finding eigenvectors"):
            values, vectors = smallest_eigenpairs(
                graph, count + 1, RESIDUAL_PER_EPS * self._eps, run.rng
            )
        # Turn the components' indicators so that the first is the constant, which says nothing.
        null = vectors[:, :n_parts]
        null[:] = null @ np.linalg.qr((graph.volumes @ null)[:, None], mode="complete")[0]
        return values[1:], vectors[:, 1:].copy()

    def _coordinates(self, X: Any) -> Array:
        if is_dask(X):
            return lazily(self, "_coordinates", X, np.float64, self._n_features_out)
        return self._answer(X, lambda rows: self._row_vectors[rows], self._extend)

    def _extend(self, X: Points) -> Array:
        return self._average(X, self._node_vectors, self.eigenvalues_)
