"""Spectral clustering of a kernel graph that is never formed."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin
from sklearn.utils import ClassifierTags
from sklearn.utils.validation import check_is_fitted

from ..engine.multilevel.level import renumber
from ..kernels import Kernel, LocallyScaled
from ..utils.parallel import safe_openmp, single_threaded_blas, slices
from ..utils.typing import Array, Points, Sparse
from ..utils.validation import check_count, check_number, check_option
from ._base import Run, unsaved
from ._clustering import votes
from ._clustering.routes import ROUNDINGS, Request
from ._clustering.search import find_clusters
from ._clustering.spectrum import Spectrum
from ._dask.blocks import by_rows, is_dask, is_dask_frame, lazily, with_known_chunks, with_names
from ._dask.contraction import contracted
from ._docs import with_shared_docs
from ._graph_base import NODES_PER_EIGENVECTOR, RESIDUAL_PER_EPS, SparsifyingEstimator
from ._input import GraphInput

# In more features than this, merging close points loses the edges between them, so the graph is
# built on all rows and then contracted.
_MAX_COARSENED_FEATURES = 8
# k-means and the vote take time quadratic in the clusters, which beyond this comes to hours.
_MAX_CLUSTERS = 50_000


@with_shared_docs
class SparsifiedSpectralClustering(ClusterMixin, SparsifyingEstimator):
    """Graph clustering in linear memory, with no bandwidth to tune.

    By default it links each row to its neighbours, contracts that graph, and lets several ways
    of cutting it vote. A kernel that is named gets textbook spectral clustering of its own graph.
    See :ref:`clustering`.

    Parameters
    ----------
    n_clusters : int or "auto", default=8
        The number of clusters. "auto" finds any number from one to thousands.
    %(kernel)s
    assign_labels : {"kmeans", "cluster_qr", "discretize"}, default="kmeans"
        How eigenvectors become clusters, as in scikit-learn.
    refine : bool or "auto", default="auto"
        False gives the textbook labels, from `n_clusters` eigenvectors and `assign_labels`. True
        may improve on them. "auto" is True for the kernels "auto", "precomputed" and
        `LocallyScaled`, and False for the others.
    min_cluster_size : int, float or None, default=None
        The rows that a cluster needs, or their total weight if `fit` is given weights. With None,
        a small, detached group is set aside, unless a large one would have to be split instead.
    eps : float, default=0.3
        The spectral error, in (0, 1), allowed between the kernel's graph and the one clustered.
    %(running)s

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        The cluster of each row.
    n_clusters_ : int
        The number of clusters.
    outliers_ : ndarray of bool of shape (n_samples,)
        The rows that were set aside, since they form a group too small for a cluster. In
        `labels_` they have the nearest cluster.
    hierarchy_ : ndarray of shape (n_levels, n_samples)
        Only with ``n_clusters="auto"``: nested clusterings from fine to coarse. One is `labels_`.
    embedding_ : ndarray of shape (n_samples, n_clusters_)
        The eigenvectors of the random-walk Laplacian. Under `refine` they may be computed when
        first read, and on the contracted graph.
    eigenvalues_ : ndarray of shape (n_clusters_,)
        Their eigenvalues, rising from zero.
    affinity_matrix_ : scipy.sparse.csr_array of shape (n_samples, n_samples)
        A sparse graph within `eps` of that of `kernel_`. It is built when first read.
    %(fitted)s

    See Also
    --------
    sklearn.cluster.SpectralClustering : The same method on the stored matrix.

    Examples
    --------
    >>> from sklearn.datasets import make_moons
    >>> from sklearn.metrics import adjusted_rand_score
    >>> from skgeograph import SparsifiedSpectralClustering
    >>> X, y = make_moons(2000, noise=0.06, random_state=0)
    >>> labels = SparsifiedSpectralClustering(2, random_state=0).fit_predict(X)
    >>> adjusted_rand_score(y, labels)
    1.0
    """

    _node_labels: Array
    _node_levels: Array | None
    _spectrum: Spectrum
    # After a fit on a Dask frame, the node of each of its rows.
    _frame_nodes: Array | None = None

    def __init__(
        self,
        n_clusters: int | str = 8,
        *,
        kernel: str | Kernel | LocallyScaled = "auto",
        gamma: float | None = None,
        n_neighbors: int | None = None,
        metric: str | Callable[..., float] = "euclidean",
        metric_params: dict[str, Any] | None = None,
        assign_labels: str = "kmeans",
        refine: bool | str = "auto",
        min_cluster_size: float | None = None,
        eps: float = 0.3,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.kernel = kernel
        self.gamma = gamma
        self.n_neighbors = n_neighbors
        self.metric = metric
        self.metric_params = metric_params
        self.assign_labels = assign_labels
        self.refine = refine
        self.min_cluster_size = min_cluster_size
        self.eps = eps
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the clusters.

        Parameters
        ----------
        %(rows)s
        y : None
            Ignored.
        %(weights)s

        Returns
        -------
        SparsifiedSpectralClustering
            The fitted estimator.
        """
        with self._fitting() as run:
            count, refine, eps = self._read_count(), self._read_refine(), self._read_eps(run)
            rows, _, weights = self._in_memory(run, X, None, sample_weight)
            data = self._read_input(rows, weights, run, min_rows=2)
            if data.nodes.points.shape[1] <= _MAX_COARSENED_FEATURES or not refine:
                data = data.coarsened(run, NODES_PER_EIGENVECTOR * (count or 0), eps)
            self._require_nodes(count, data.n_nodes)
            data = contracted(data, run)
            min_mass = self._read_min_mass(data, count)
            request = Request(count, refine, self.assign_labels, min_mass, RESIDUAL_PER_EPS * eps)
            result = find_clusters(data, request, run)
            clusters = result.clusters
            self._store_graph(data, clusters.affinity, **clusters.steps)
            self._node_labels, self._votes = renumber(clusters.labels[result.hosts]), True
            self._node_outliers, self._node_levels = clusters.labels < 0, result.levels
            self.n_clusters_ = int(self._node_labels.max()) + 1
            self._spectrum = Spectrum.of(result, self.n_clusters_, run)
            self._row_nodes = self._on_rows(data.nodes, np.arange(data.n_nodes), self._place)
            self._number_clusters()
            self.labels_, self._lazy_rows = self._node_labels[self._row_nodes], None
            self._frame_nodes = None
        if is_dask_frame(X):
            self._frame_nodes = self._lazily("_nodes_of", X, self._row_nodes.dtype)
            self.labels_ = self._node_labels[self._frame_nodes]
        elif is_dask(X):
            self.labels_, self._lazy_rows = self.predict(X), X
        return self

    def predict(self, X: Any) -> Array:
        """The most probable cluster of each row. A training row gets its label.

        Parameters
        ----------
        %(queries)s

        Returns
        -------
        ndarray of shape (n_queries,)
            The clusters.
        """
        check_is_fitted(self)
        if is_dask(X):
            return self._lazily("predict", X, self._node_labels.dtype)
        return self._predict_rows(
            X, lambda rows: self._node_labels[self._row_nodes[rows]], self._winners
        )

    def predict_proba(self, X: Any) -> Array:
        """Each cluster's fraction of a weighted vote of the training rows near each row.

        For a training row, its own cluster is raised to the largest fraction where it is not.

        Parameters
        ----------
        %(queries)s

        Returns
        -------
        ndarray of shape (n_queries, n_clusters_)
            The probabilities. Each row sums to one.
        """
        check_is_fitted(self)
        if is_dask(X):
            return self._lazily("predict_proba", X, np.float64, self.n_clusters_)
        X = self._validate_queries(X)
        with single_threaded_blas():
            probabilities, matches = self._vote(X), self._match_training_rows(X)
        seen = matches >= 0
        labels = self._node_labels[self._row_nodes[matches[seen]]]
        probabilities[seen] = votes.with_winners(probabilities[seen], labels)
        return probabilities

    def score(self, X: Any, y: Any = None) -> float:
        """How much the clusters of these rows tell, for the neighbours that they separate.

        It is the entropy of the clusters' sizes, divided by the fraction of each row's ten
        nearest rows that are in another cluster. It needs no labels, and on the same X it
        compares across `n_clusters` and kernels, so `GridSearchCV` can choose those.

        Parameters
        ----------
        %(queries)s
        y : None
            Ignored.

        Returns
        -------
        float
            The score. Higher is better, and a single cluster gets zero.
        """
        check_is_fitted(self)
        if is_dask(X):
            blocks = with_known_chunks(by_rows(X))
            X = with_names(blocks[votes.scored_rows(len(blocks))].compute(), X)
        rows = self._validate_queries(X)
        chosen = votes.scored_rows(rows.shape[0])
        labels, run = self.predict(X)[chosen], Run(type(self).__name__, 0, self.n_jobs, False)
        with single_threaded_blas(), safe_openmp():
            return votes.separation(self._graph, rows[chosen], labels, self._node_labels, run)

    @property
    def outliers_(self) -> Array:
        return self._of_training_rows("outliers_", "_outliers_of", bool)

    @property
    def hierarchy_(self) -> Array:
        check_is_fitted(self)
        if self._node_levels is None:
            raise AttributeError("hierarchy_ needs a fit with n_clusters='auto'.")
        return self._of_training_rows(
            "hierarchy_", "_levels_of", np.int32, len(self._node_levels)
        ).T

    @property
    def embedding_(self) -> Array:
        check_is_fitted(self)
        if getattr(self, "_lazy_rows", None) is not None:
            # The workers are sent the eigenpairs, so that none of them has to find its own.
            values, vectors = self._eigenpairs()
            self._spectrum = replace(self._spectrum, values=values, vectors=vectors)
        return self._of_training_rows("embedding_", "_embed", np.float64, self._spectrum.count)

    @property
    def eigenvalues_(self) -> Array:
        return self._eigenpairs()[0][: self._spectrum.count]

    @property
    def affinity_matrix_(self) -> Sparse:
        check_is_fitted(self)
        return self._cache.get("affinity", self._row_graph)

    def _read_count(self) -> int | None:
        check_option("assign_labels", self.assign_labels, ROUNDINGS)
        if isinstance(self.n_clusters, str):
            check_option("n_clusters", self.n_clusters, ["auto"])
            return None
        count = check_count("n_clusters", self.n_clusters)
        if count > _MAX_CLUSTERS:
            raise ValueError(
                f"n_clusters={count} is more than the {_MAX_CLUSTERS:,} that can be found in "
                "reasonable time and memory. Lower n_clusters, and cluster each cluster again."
            )
        return count

    def _read_refine(self) -> bool:
        if isinstance(self.refine, bool | np.bool_):
            return bool(self.refine)
        if not isinstance(self.refine, str) or self.refine != "auto":
            raise ValueError(f"refine={self.refine!r} must be True, False or 'auto'.")
        if isinstance(self.kernel, str):
            return self.kernel == "precomputed" or (self.kernel == "auto" and self.gamma is None)
        return isinstance(self.kernel, LocallyScaled)

    def _read_min_mass(self, data: GraphInput, count: int | None) -> float | None:
        """`min_cluster_size` in the unit of the nodes' masses, less a margin for rounding."""
        size, weights = self.min_cluster_size, data.rows.weights
        if size is None:
            return None
        if weights is None:
            size, total = check_count("min_cluster_size", size), float(len(data.rows))
        else:
            size, total = check_number("min_cluster_size", size, 0), float(weights.sum())
        size *= 1 - 1e-9
        if size * (count or 1) > total:
            raise ValueError(
                f"min_cluster_size={self.min_cluster_size!r} is too large for {count or 1} "
                f"clusters of rows that weigh {total:g} in all. Lower it, or n_clusters."
            )
        return size / data.weights.unit

    def _require_nodes(self, count: int | None, n_nodes: int) -> None:
        if n_nodes < (count or 1):
            raise ValueError(
                f"n_clusters={self.n_clusters!r} needs at least {count} distinct rows with "
                f"weight, and X has {n_nodes}. Lower n_clusters."
            )

    def _number_clusters(self) -> None:
        """Number the clusters, on every level, by their first appearance among the rows."""
        nodes, weights = self._row_nodes, self._training.weights
        nodes = nodes if weights is None else nodes[weights > 0]

        def numbered(labels: Array) -> Array:
            firsts = np.full(labels.max() + 1, len(nodes))
            np.minimum.at(firsts, labels[nodes], np.arange(len(nodes)))
            return np.argsort(np.argsort(firsts)).astype(np.int32)[labels]

        self._node_labels = numbered(self._node_labels)
        if self._node_levels is not None:
            self._node_levels = np.array([numbered(level) for level in self._node_levels])

    def _vote(self, X: Points) -> Array:
        """The probabilities of rows that are new. In format 1, one node took the whole vote."""
        graph, labels = self._graph, self._node_labels
        if self._votes:
            return votes.tally(votes.voters(graph, X, self._n_threads), labels, graph.masses)
        return np.eye(self.n_clusters_)[votes.nearest(graph, X, labels, self._n_threads)]

    def _winners(self, X: Points) -> Array:
        blocks = slices(X.shape[0], max(1, votes.BLOCK_VOTES // max(self.n_clusters_, 64)))
        return np.concatenate([self._vote(X[rows]).argmax(axis=1) for rows in blocks])

    def _place(self, X: Points) -> Array:
        """A node that stands for each new row: its strongest voter for the winning cluster."""
        graph, labels = self._graph, self._node_labels
        if self._votes:
            return votes.strongest(votes.voters(graph, X, self._n_threads), labels, graph.masses)
        if graph.points is not None:
            return graph.nearest_node(X, self._n_threads)
        return np.unique(labels, return_index=True)[1][self._winners(X)]

    def _nodes_of(self, X: Any) -> Array:
        """The node of each row of X, or of each training row if X is None."""
        if X is None:
            return self._row_nodes if self._frame_nodes is None else self._frame_nodes
        return self._predict_rows(X, lambda rows: self._row_nodes[rows], self._place)

    def _of_training_rows(self, name: str, method: str, dtype: Any, *width: int) -> Array:
        """What a method gives for the training rows: lazily, if they are a Dask array."""
        check_is_fitted(self)
        if not hasattr(self, "_lazy_rows"):
            raise unsaved(self, name)
        if self._lazy_rows is None:
            return getattr(self, method)(None)
        return self._lazily(method, self._lazy_rows, dtype, *width)

    def _lazily(self, method: str, X: Any, dtype: Any, *width: int) -> Any:
        """`lazily`, without the graph of the spectrum, which is large and which no worker reads."""
        light = copy.copy(self)
        light._spectrum = replace(self._spectrum, W=None)
        return lazily(light, method, X, dtype, *width)

    def _outliers_of(self, X: Any) -> Array:
        return self._node_outliers[self._nodes_of(X)]

    def _levels_of(self, X: Any) -> Array:
        assert self._node_levels is not None
        return self._node_levels[:, self._nodes_of(X)].T

    def _eigenpairs(self) -> tuple[Array, Array]:
        check_is_fitted(self)
        tol = RESIDUAL_PER_EPS * self._eps
        return self._cache.get("eigenpairs", lambda: self._spectrum.eigenpairs(tol))

    def _embed(self, X: Any) -> Array:
        return self._eigenpairs()[1][self._spectrum.rows(self._nodes_of(X))]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # scikit-learn's checks read these tags of any estimator that has predict_proba.
        tags.classifier_tags = ClassifierTags(multi_class=self.n_clusters != 2)
        return tags

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if "_spectrum" in state:
            state["_spectrum"] = dict(vars(self._spectrum))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_spectrum" in vars(self):
            self._spectrum = Spectrum(**vars(self)["_spectrum"])
