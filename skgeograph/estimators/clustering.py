"""Clustering by cuts of a kernel graph."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin
from sklearn.utils import ClassifierTags
from sklearn.utils.validation import check_is_fitted

from ..engine.clustering.routes import ROUNDINGS, Request
from ..engine.clustering.search import find_clusters
from ..engine.clustering.spectrum import Spectrum
from ..engine.multilevel.level import renumber
from ..graph import votes
from ..graph.blocks.arrays import is_dask, is_dask_array, rows_in_memory
from ..graph.build import candidate_graphs
from ..graph.nodes import Nodes
from ..graph.space import FEW_FEATURES
from ..kernels import Kernel, LocallyScaled
from ..utils.parallel import single_threaded_blas, slices
from ..utils.typing import Array, Points, Sparse
from ..utils.validation import check_count, check_number, check_option
from ._docs import with_shared_docs
from ._graph_base import NODES_PER_EIGENVECTOR, RESIDUAL_PER_EPS, SparsifyingEstimator
from ._lazy import by_blocks, take_rows, unsaved

# Columns that the products are planned for, when the number of clusters is not known.
_TYPICAL_COUNT = 8
# Outliers find their nearest cluster among at most about this many of its nodes' points.
_MAX_HOSTS = 50_000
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

    _row_attributes = ("labels_", "_all_nodes")
    _node_labels: Array
    _node_levels: Array | None
    _spectrum: Spectrum
    # After a fit on a Dask collection, the node of each of its rows, and not only of those held.
    _all_nodes: Any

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
        memory: Any = None,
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
        self.memory = memory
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
            nodes, kernel, _ = self._read_nodes(X, None, sample_weight, run, min_rows=2)
            # In many features, merging points loses the edges between them. The refined
            # clustering then builds the graph of all, and contracts that.
            merges = nodes.points.shape[1] <= FEW_FEATURES or not refine
            min_nodes = NODES_PER_EIGENVECTOR * (count or 0) if merges else len(nodes)
            nodes = nodes.coarsen(kernel, min_nodes, run, eps)
            self._require_nodes(count, len(nodes))
            min_mass, n_columns = self._read_min_mass(nodes, count), (count or _TYPICAL_COUNT) + 2
            graphs = list(candidate_graphs(nodes, kernel, "clusters", n_columns, run))
            request = Request(
                graphs=[graph.weights for graph in graphs],
                points=nodes.euclidean_points,
                few_dimensions=graphs[0].few_dimensions,
                row_mass=nodes.row_mass,
                nearest_among=graphs[0].nearest_among(run.n_threads, _MAX_HOSTS),
                count=count,
                refine=refine,
                assign_labels=self.assign_labels,
                min_mass=min_mass,
                tol=RESIDUAL_PER_EPS * eps,
                rng=run.rng,
                n_threads=run.n_threads,
            )
            result = find_clusters(request)
            clusters = result.clusters
            chosen = next(graph for graph in graphs if graph.weights is clusters.graph)
            self._keep(chosen, **clusters.steps)
            self._node_labels = renumber(clusters.labels[result.hosts])
            self._node_outliers = clusters.labels < 0
            self._node_levels = result.levels
            self._votes = True
            self.n_clusters_ = int(self._node_labels.max()) + 1
            self._spectrum = Spectrum.of(result, self.n_clusters_, run.rng)
            self._row_nodes = nodes.to_rows(np.arange(len(nodes)), self._place)
            self._number_clusters()
        self._all_nodes = self._nodes_of(X) if is_dask(X) else None
        if is_dask_array(X):  # A row's cluster is cheaper to find than its node.
            self.labels_ = self.predict(X)
        else:
            self.labels_ = self._of_training_rows("labels_", self._node_labels)
        return self

    @by_blocks(lambda self: (self._node_labels.dtype,))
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
        return self._predict_rows(
            X, lambda rows: self._node_labels[self._row_nodes[rows]], self._winners
        )

    @by_blocks(lambda self: (np.float64, self.n_clusters_))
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
        X = self._validate_queries(X)
        with single_threaded_blas():
            probabilities, matches = self._vote(X), self._data.rows.match(X)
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
        X = rows_in_memory(X, votes.scored_rows)
        rows = self._validate_queries(X)
        chosen = votes.scored_rows(rows.shape[0])
        labels = self.predict(X)[chosen]
        with self._running() as run:
            return votes.separation(self._graph, rows[chosen], labels, self._node_labels, run)

    @property
    def outliers_(self) -> Array:
        check_is_fitted(self)
        return self._of_training_rows("outliers_", self._node_outliers)

    @property
    def hierarchy_(self) -> Array:
        check_is_fitted(self)
        if self._node_levels is None:
            raise AttributeError("hierarchy_ needs a fit with n_clusters='auto'.")
        return self._of_training_rows("hierarchy_", self._node_levels.T).T

    @property
    def embedding_(self) -> Array:
        return self._embed(None)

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
        return self._links_neighbors or self._is_named("kernel", "precomputed")

    def _read_min_mass(self, nodes: Nodes, count: int | None) -> float | None:
        """`min_cluster_size` in the unit of the nodes' masses, less a margin for rounding."""
        size, weights = self.min_cluster_size, nodes.rows.weights
        if size is None:
            return None
        if weights is None:
            size, total = check_count("min_cluster_size", size), float(len(nodes.rows))
        else:
            size, total = check_number("min_cluster_size", size, 0), float(weights.sum())
        size *= 1 - 1e-9
        if size * (count or 1) > total:
            raise ValueError(
                f"min_cluster_size={self.min_cluster_size!r} is too large for {count or 1} "
                f"clusters of rows that weigh {total:g} in all. Lower it, or n_clusters."
            )
        return size / nodes.row_weights.unit

    def _require_nodes(self, count: int | None, n_nodes: int) -> None:
        if n_nodes < (count or 1):
            raise ValueError(
                f"n_clusters={self.n_clusters!r} needs at least {count} distinct rows with "
                f"weight, and X has {n_nodes}. Lower n_clusters."
            )

    def _number_clusters(self) -> None:
        """Number the clusters, on every level, by their first appearance among the rows."""
        nodes, weights = self._row_nodes, self._data.rows.weights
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

    @by_blocks(lambda self: (self._row_nodes.dtype,))
    def _nodes_of(self, X: Any) -> Array:
        """The node of each row."""
        return self._predict_rows(X, lambda rows: self._row_nodes[rows], self._place)

    def _of_training_rows(self, name: str, of_nodes: Array) -> Array:
        """The nodes' values on the training rows: lazily, if those are a Dask array."""
        if "_all_nodes" not in vars(self):
            raise unsaved(self, name)
        return take_rows(of_nodes, self._row_nodes if self._all_nodes is None else self._all_nodes)

    def _eigenpairs(self) -> tuple[Array, Array]:
        check_is_fitted(self)
        tol = RESIDUAL_PER_EPS * self._eps
        return self._cache.get("eigenpairs", lambda: self._spectrum.eigenpairs(tol))

    def _embed(self, X: Any) -> Array:
        """The spectral coordinates of rows, or of the training rows if X is None."""
        vectors = self._eigenpairs()[1]
        places = self._spectrum.rows(np.arange(len(self._node_labels)))
        if X is None:
            return take_rows(vectors, self._of_training_rows("embedding_", places))
        return take_rows(vectors, take_rows(places, self._nodes_of(X)))

    def _for_workers(self) -> Self:
        frozen = super()._for_workers()
        frozen._spectrum = replace(self._spectrum, W=None)  # It is large, and no worker reads it.
        return frozen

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
