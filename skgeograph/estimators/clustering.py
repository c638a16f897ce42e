"""Clustering by cuts of a kernel graph."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import expit
from sklearn.base import ClusterMixin
from sklearn.utils import ClassifierTags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from ..engine.clustering.request import ROUNDINGS, Settings
from ..engine.clustering.spectrum import Spectrum
from ..engine.multilevel.level import renumber
from ..graph import members, outliers, votes
from ..graph.batches import Batches
from ..graph.blocks.arrays import is_dask, is_dask_array, rows_in_memory
from ..graph.clustering import Clustering, cluster_nodes
from ..graph.complete import CompleteGraph
from ..graph.nodes import Nodes
from ..graph.outliers import OutlierScores
from ..graph.rows import check_sample_weight
from ..graph.run import Run
from ..graph.space import FEW_FEATURES
from ..kernels import Kernel, LocallyScaled
from ..utils.caller import warn_caller
from ..utils.parallel import single_threaded_blas, slices
from ..utils.typing import Array, Points, Sparse
from ..utils.validation import check_count, check_flag, check_number, check_option
from ._docs import with_shared_docs
from ._graph_base import NODES_PER_EIGENVECTOR, RESIDUAL_PER_EPS, SparsifyingEstimator
from ._lazy import by_blocks, take_rows, unsaved
from .neighbor_graph import NeighborGraph

# k-means and the vote take time quadratic in the clusters, which beyond this comes to hours.
_MAX_CLUSTERS = 50_000
# These are saved as plain values, so that a pickle names no private class.
_AS_DICTS = {"_spectrum": Spectrum, "_node_scores": OutlierScores, "_batches": Batches}


@with_shared_docs
class SparsifiedSpectralClustering(ClusterMixin, SparsifyingEstimator):
    """Graph clustering in linear memory, with no bandwidth to tune.

    By default it counts copies once, links each row to its neighbours, and grows trees over that
    graph which heed the true distances too. A kernel that is named gets textbook spectral
    clustering of its own graph.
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
    resolution : float, default=1.0
        With ``n_clusters="auto"``, a higher value gives more clusters. Try factors of two to five.
    mark_noise : bool, default=False
        If True, outliers get -1 in `labels_` and `hierarchy_`, and from `predict`.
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
        The rows that belong to no cluster: those with an outlier score above 3, and those of a
        detached group that is too small. Without `mark_noise` they have the nearest cluster.
    outlier_scores_ : ndarray of shape (n_samples,)
        How far each row's neighbours are, in robust standard deviations above the usual.
    probabilities_ : ndarray of shape (n_samples,)
        Each row's strength of membership, from 0 to 1. It is below a half for the outliers.
    exemplar_indices_ : ndarray of shape (n_clusters_,)
        A central training row of each cluster.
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
    # The node of each row of a Dask collection, or of the last batch. Otherwise it is None.
    _all_nodes: Any
    # An estimator that was saved in an earlier format lacks these.
    resolution: float = 1.0
    mark_noise: bool = False
    _marks_noise: bool | None = None
    _node_scores: OutlierScores | None = None
    # After `partial_fit`, the rows that wait for the next refit, and the last batch's scores.
    _batches: Batches | None = None
    _batch_scores: Array | None = None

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
        resolution: float = 1.0,
        mark_noise: bool = False,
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
        self.resolution = resolution
        self.mark_noise = mark_noise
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
        self._fit(X, sample_weight)
        self._all_nodes = self._nodes_of(X) if is_dask(X) else None
        if is_dask_array(X):  # A row's cluster is cheaper to find than its node.
            self.labels_ = self.predict(X)
        else:
            self.labels_ = self._of_training_rows("labels_", self._marked(self._node_labels))
        return self

    def _fit(self, X: Any, sample_weight: Any, min_count: int = 1) -> None:
        with self._fitting() as run:
            count, refine, eps = self._read_count(), self._read_refine(), self._read_eps(run)
            resolution = self._read_resolution(count)
            self._marks_noise = check_flag("mark_noise", self.mark_noise)
            nodes, kernel, _ = self._read_nodes(X, None, sample_weight, run, min_rows=2)
            # In many features, merging points loses the edges between them. The refined
            # clustering then builds the graph of all, and contracts that.
            merges = nodes.points.shape[1] <= FEW_FEATURES or not refine
            min_nodes = NODES_PER_EIGENVECTOR * (count or 0) if merges else len(nodes)
            nodes = nodes.coarsen(kernel, min_nodes, run, eps)
            self._require_nodes(count, len(nodes))
            min_mass, tol = self._read_min_mass(nodes, count), RESIDUAL_PER_EPS * eps
            settings = Settings(
                count, resolution, refine, self.assign_labels, min_mass, tol, min_count
            )
            self._keep_clusters(cluster_nodes(nodes, kernel, settings, run), run)

    @available_if(lambda self: not self._precomputed)
    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Take one more batch of rows. Clusters keep their numbers, and a new one gets the next.

        The batch is assigned to the clusters so far. All rows are kept, and are clustered again
        when they have grown by half, or when outliers among the new ones form a group. `labels_`
        and the other attributes with an entry for each row are those of this batch.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_added, n_features)
            The rows, in memory.
        y : None
            Ignored.
        sample_weight : array-like of shape (n_added,), default=None
            How much each added row counts. None is one.

        Returns
        -------
        SparsifiedSpectralClustering
            The fitted estimator.
        """
        if is_dask(X) or (
            self.__sklearn_is_fitted__() and (self._sampled or self._positions is not None)
        ):
            raise ValueError(
                "partial_fit takes batches in memory, and cannot follow a fit on Dask's blocks. "
                "Pass each block as an array, or the whole Dask collection to fit."
            )
        if not self.__sklearn_is_fitted__():
            return self.fit(X, y, sample_weight)
        X = self._validate_queries(X)
        weights = check_sample_weight(sample_weight, X.shape[0])
        scores = self._scores_of(X)
        batches = (self._batches or Batches()).plus(X, weights, scores > outliers.THRESHOLD)
        with self._running(self.random_state) as run:
            grown = batches.grown(self._data, self._graph, run)
        if grown is None:
            self._batches = batches
        else:
            self._refit(NeighborGraph._of(self, grown))
            scores = self._scores_of(X)
        self._all_nodes, self._batch_scores = self._nodes_of(X), scores
        labels = self._node_labels[self._all_nodes]
        self.labels_ = np.where(self.outliers_, -1, labels) if self._marks_noise else labels
        return self

    @by_blocks(lambda self: (self._node_labels.dtype,))
    def predict(self, X: Any, level: int | None = None) -> Array:
        """The most probable cluster of each row. A training row gets its label.

        Parameters
        ----------
        %(queries)s
        level : int, default=None
            The level of `hierarchy_` on which to answer. None is that of `labels_`.

        Returns
        -------
        ndarray of shape (n_queries,)
            The clusters. Under `mark_noise`, outliers get -1.
        """
        labels = self._node_labels if level is None else self._level(level)

        def extend(rows: Points) -> Array:
            if level is None and not self._marks_noise:
                return self._winners(rows)
            nodes = self._place(rows)
            if not self._marks_noise:
                return labels[nodes]
            noise = self._node_outliers[nodes] | (self._new_scores(rows) > outliers.THRESHOLD)
            return np.where(noise, -1, labels[nodes])

        marked = self._marked(labels)
        return self._predict_rows(X, lambda rows: marked[self._row_nodes[rows]], extend)

    @by_blocks(lambda self: (np.float64,))
    def score_samples(self, X: Any) -> Array:
        """How typical each row is of the clusters: minus its outlier score.

        Parameters
        ----------
        %(queries)s

        Returns
        -------
        ndarray of shape (n_queries,)
            The scores. A usual row has about 0, and an outlier less than -3.
        """
        return -self._scores_of(X)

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
        labels = self._node_labels[self._nodes_of(X)[chosen]]
        with self._running() as run:
            return votes.separation(self._graph, rows[chosen], labels, self._node_labels, run)

    @property
    def outliers_(self) -> Array:
        check_is_fitted(self)
        strays = self._of_training_rows("outliers_", self._node_outliers)
        # An estimator of an earlier format knew only the strays.
        return (
            strays
            if self._marks_noise is None
            else strays | (self.outlier_scores_ > outliers.THRESHOLD)
        )

    @property
    def outlier_scores_(self) -> Array:
        check_is_fitted(self)
        if self._batch_scores is not None:
            return self._batch_scores.copy()
        return self._of_training_rows("outlier_scores_", self._scores.scores)

    @property
    def probabilities_(self) -> Array:
        check_is_fitted(self)
        strays = self._of_training_rows("probabilities_", self._node_outliers)
        return expit(outliers.THRESHOLD - self.outlier_scores_) * ~strays

    @property
    def exemplar_indices_(self) -> Array:
        check_is_fitted(self)
        nodes, weights = self._row_nodes, self._data.rows.weights
        scores = np.where(self._node_outliers, np.inf, self._scores.scores)
        rows = np.arange(len(nodes)) if weights is None else np.flatnonzero(weights)
        nodes = nodes[rows]
        found = rows[
            members.exemplars(self._graph.nodes, nodes, self._node_labels[nodes], scores[nodes])
        ]
        return found if self._positions is None else self._positions[found]

    @property
    def hierarchy_(self) -> Array:
        check_is_fitted(self)
        if self._node_levels is None:
            raise AttributeError("hierarchy_ needs a fit with n_clusters='auto'.")
        levels = self._of_training_rows("hierarchy_", self._node_levels.T).T
        return np.where(self.outliers_, -1, levels) if self._marks_noise else levels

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

    def _read_resolution(self, count: int | None) -> float:
        resolution = check_number("resolution", self.resolution, 0)
        if count is not None and resolution != 1:
            warn_caller(
                f"resolution={self.resolution!r} has no effect with n_clusters={count}. It applies "
                "to n_clusters='auto'. Leave resolution=1."
            )
        return resolution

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

    def _keep_clusters(self, found: Clustering, run: Run) -> None:
        """Keep the clusters of the nodes, numbered by their first appearance among the rows."""
        nodes, graph, (clusters, hosts, levels) = found
        self._keep(graph, **clusters.steps)
        self._node_labels = renumber(clusters.labels[hosts])
        self._node_outliers = clusters.labels < 0
        self._votes, self._batches, self._batch_scores = True, None, None
        self.n_clusters_ = int(self._node_labels.max()) + 1
        self._spectrum = Spectrum.of(found.result, graph.weights, self.n_clusters_, run.rng)
        self._row_nodes = nodes.to_rows(np.arange(len(nodes)), self._place)
        weights = nodes.rows.weights
        seen = self._row_nodes if weights is None else self._row_nodes[weights > 0]
        self._node_labels = members.by_appearance(self._node_labels, seen)
        self._node_levels = None
        if levels is not None:
            self._node_levels = np.array([members.by_appearance(each, seen) for each in levels])
        # A complete graph has sought no neighbours, and does so only if the scores are read.
        self._node_scores = None
        if not isinstance(graph, CompleteGraph):
            self._node_scores = outliers.node_scores(nodes, graph, self._node_labels, run)

    def _refit(self, graph: NeighborGraph) -> None:
        """Cluster rows that start with the training rows, and keep the clusters' numbers."""
        before = self._node_labels[self._row_nodes]
        self._fit(graph, None, self.n_clusters_)
        after = self._node_labels[self._row_nodes[: len(before)]]
        numbers = members.inherited_numbers(before, after, self.n_clusters_)
        self._node_labels = numbers[self._node_labels]
        if self._node_levels is not None:
            self._node_levels[self._node_levels.max(axis=1) + 1 == len(numbers)] = self._node_labels

    def _level(self, level: Any) -> Array:
        """The clusters of the nodes on a level of the hierarchy."""
        if self._node_levels is None:
            raise ValueError(f"level={level!r} needs a fit with n_clusters='auto'.")
        n_levels = len(self._node_levels)
        is_integer = isinstance(level, int | np.integer) and not isinstance(level, bool)
        if not is_integer or not -n_levels <= level < n_levels:
            raise ValueError(f"level={level!r} must be None, or from 0 to {n_levels - 1}.")
        return self._node_levels[level]

    def _marked(self, labels: Array) -> Array:
        """The nodes' labels, with -1 for outliers if that was asked for."""
        if not self._marks_noise:
            return labels
        return np.where(
            self._node_outliers | (self._scores.scores > outliers.THRESHOLD), -1, labels
        )

    @property
    def _scores(self) -> OutlierScores:
        if self._node_scores is not None:
            return self._node_scores
        if self._graph.points is None:
            raise AttributeError("This model was saved without outlier scores. Fit it again.")

        def compute() -> OutlierScores:
            with self._running() as run:
                return outliers.node_scores(self._graph.nodes, self._graph, self._node_labels, run)

        return self._cache.get("scores", compute)

    def _new_scores(self, X: Points) -> Array:
        return outliers.row_scores(self._scores, self._graph, self._node_labels, X, self._n_threads)

    def _scores_of(self, X: Any) -> Array:
        scores = self._scores.scores
        return self._predict_rows(X, lambda rows: scores[self._row_nodes[rows]], self._new_scores)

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
        return state | {name: dict(vars(state[name])) for name in _AS_DICTS if state.get(name)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name, kind in _AS_DICTS.items():
            if vars(self).get(name):
                setattr(self, name, kind(**vars(self)[name]))
