"""scikit-learn's ``SpectralClustering`` and ``spectral_clustering``."""

import warnings
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse as sp
from sklearn import cluster
from sklearn.metrics.pairwise import kernel_metrics
from sklearn.utils import check_random_state
from sklearn.utils.validation import validate_data

from ..engine.spectral.assign_labels import cluster_qr, discretize
from ..utils.pairwise import unit_rows
from ..utils.parallel import safe_openmp
from ..utils.typing import Array, Points
from . import _parameters as accepted
from ._dispatch import shape_of
from ._neighbors import neighbor_affinity, precomputed_neighbor_affinity
from ._spectral import SpectralDropIn, embed_matrix, make_eigenmap, why_slower

_GIVEN = ("precomputed", "precomputed_nearest_neighbors")
# scikit-learn's "discretize" stops here, settled or not.
_MOST_ROTATIONS = 20


class SpectralClustering(SpectralDropIn, cluster.SpectralClustering):
    """:class:`sklearn.cluster.SpectralClustering`, without the dense kernel matrix.

    The parameters, attributes and methods are scikit-learn's. The ``affinity_matrix_`` of a kernel
    is computed on first use. See :doc:`/from_sklearn`.

    Examples
    --------
    >>> from sklearn.datasets import make_moons
    >>> from sklearn.metrics import adjusted_rand_score
    >>> from skgeograph.compat import SpectralClustering
    >>> X, y = make_moons(1000, noise=0.05, random_state=0)
    >>> adjusted_rand_score(y, SpectralClustering(2, gamma=30).fit_predict(X))
    1.0
    """

    _rules: ClassVar = {
        "n_clusters": accepted.COUNT,
        "eigen_solver": accepted.EIGEN_SOLVER,
        "n_components": accepted.NONE | accepted.COUNT,
        "random_state": accepted.RANDOM_STATE,
        "n_init": accepted.COUNT,
        "gamma": accepted.NONNEGATIVE,
        "affinity": accepted.one_of("nearest_neighbors", *_GIVEN, *kernel_metrics())
        | accepted.FUNCTION,
        "n_neighbors": accepted.COUNT,
        "eigen_tol": accepted.EIGEN_TOL,
        "assign_labels": accepted.one_of("kmeans", "discretize", "cluster_qr"),
        "degree": accepted.NONNEGATIVE,
        "coef0": accepted.FINITE,
        "kernel_params": accepted.NONE | accepted.DICT,
        "n_jobs": accepted.N_JOBS,
        "verbose": accepted.BOOLEAN | accepted.WHOLE,
    }

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster the rows of X, or the nodes of a precomputed graph. y is ignored."""
        return self._dispatch_fit(X, y)

    def _why_slower(self, X: Any) -> str | None:
        n_vectors = self.n_components or self.n_clusters
        return why_slower(shape_of(X)[0], n_vectors, sparse=self._has_sparse_graph(X))

    def _has_sparse_graph(self, X: Any) -> bool:
        if self.affinity == "precomputed":
            return bool(sp.issparse(X))
        return self.affinity in ("nearest_neighbors", "precomputed_nearest_neighbors")

    def _fit_on_engine(self, X: Any, y: Any) -> None:
        formats = ["csr", "csc", "coo"]
        X = validate_data(self, X, accept_sparse=formats, dtype=np.float64, ensure_min_samples=2)
        if X.shape[0] == X.shape[1] and self.affinity not in _GIVEN:
            warnings.warn(
                "X is square, and its rows are taken as points. If it holds similarities, pass "
                "affinity='precomputed'.",
                stacklevel=4,
            )
        random_state = check_random_state(self.random_state)
        vectors = self._embed(X, random_state)
        if self.verbose:
            print(f"Computing label assignment using {self.assign_labels}")
        self.labels_ = self._assign(vectors, random_state)

    def _embed(self, X: Points, random_state: np.random.RandomState) -> Array:
        eigenmap = make_eigenmap(
            X.shape[0],
            self.n_components or self.n_clusters,
            self.eigen_solver,
            random_state,
            self._n_threads,
            sparse=self._has_sparse_graph(X),
        )
        if self.affinity == "precomputed":
            self.affinity_matrix_ = X
        elif self.affinity == "nearest_neighbors":
            self.affinity_matrix_ = neighbor_affinity(X, self.n_neighbors, self._n_threads)
        elif self.affinity == "precomputed_nearest_neighbors":
            self.affinity_matrix_ = precomputed_neighbor_affinity(X, self.n_neighbors, self.n_jobs)
        else:
            parameters = dict(self.kernel_params or {})
            if not callable(self.affinity):
                parameters.update(gamma=self.gamma, degree=self.degree, coef0=self.coef0)
            return self._embed_kernel(eigenmap, X, self.affinity, parameters)
        return embed_matrix(eigenmap, self.affinity_matrix_)

    def _assign(self, vectors: Array, random_state: np.random.RandomState) -> Array:
        if self.assign_labels == "kmeans":
            kmeans = cluster.KMeans(
                self.n_clusters, n_init=self.n_init, random_state=random_state, verbose=self.verbose
            )
            with safe_openmp():
                return kmeans.fit(vectors).labels_
        # The engine's two methods take weights and a generator, and draw nothing from it.
        weights = np.ones(len(vectors))
        rng = np.random.default_rng(0)
        if self.assign_labels == "cluster_qr":
            return cluster_qr(vectors, weights, rng)
        directions = unit_rows(vectors / np.linalg.norm(vectors, axis=0))[0]
        start = _orthogonal_start(directions, random_state.randint(len(vectors)))
        return discretize(directions, weights, rng, start, _MOST_ROTATIONS)


def _orthogonal_start(directions: Array, first: int) -> Array:
    """The labels that Yu and Shi (2003) start from: the nearest of k almost orthogonal rows."""
    n, k = directions.shape
    cosines = np.empty((k, n))
    # A row of zeros, which a node without edges has, is orthogonal to all and says nothing.
    overlap = np.where(directions.any(axis=1), 0, np.inf)
    pivot = first
    for cosine in cosines:
        np.matmul(directions, directions[pivot], out=cosine)
        overlap += np.abs(cosine)
        pivot = int(overlap.argmin())
    return cosines.argmax(axis=0)


def spectral_clustering(
    affinity: Any,
    *,
    n_clusters: int = 8,
    n_components: int | None = None,
    eigen_solver: str | None = None,
    random_state: Any = None,
    n_init: int = 10,
    eigen_tol: float | str = "auto",
    assign_labels: str = "kmeans",
    verbose: bool | int = False,
) -> Array:
    """:func:`sklearn.cluster.spectral_clustering`: the cluster of each node of a weighted graph.

    The parameters are scikit-learn's. See :doc:`/from_sklearn`.

    Examples
    --------
    >>> from skgeograph.compat import spectral_clustering
    >>> W = [[0, 9, 1, 0], [9, 0, 0, 0], [1, 0, 0, 9], [0, 0, 9, 0]]
    >>> labels = spectral_clustering(W, n_clusters=2)
    >>> (labels == labels[0]).tolist()
    [True, True, False, False]
    """
    model = SpectralClustering(
        n_clusters,
        affinity="precomputed",
        n_components=n_components,
        eigen_solver=eigen_solver,
        eigen_tol=eigen_tol,
        assign_labels=assign_labels,
        n_init=n_init,
        random_state=random_state,
        verbose=verbose,
    )
    return model.fit_predict(affinity)
