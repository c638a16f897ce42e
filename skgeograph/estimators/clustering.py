"""Spectral clustering of a kernel graph that is never formed."""

import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from sklearn.base import ClusterMixin
from sklearn.utils.validation import check_is_fitted

from ..engine.solve.base import Graph
from ..engine.spectral import assign_labels as rounding
from ..engine.spectral.merge import join_groups
from ..engine.spectral.partition import Partition, partition
from ..kernels import Kernel, LocallyScaled
from ..utils.typing import Array, Points, Sparse
from ..utils.validation import check_count, check_option
from ._affinity import Affinity, candidate_affinities
from ._base import Run
from ._dask.blocks import is_dask, lazily
from ._docs import with_shared_docs
from ._graph_base import (
    NODES_PER_EIGENVECTOR,
    RESIDUAL_PER_EPS,
    SparsifyingEstimator,
    require_eigenvector_memory,
)
from ._input import GraphInput

_ROUNDINGS = {
    "kmeans": rounding.kmeans,
    "cluster_qr": rounding.cluster_qr,
    "discretize": rounding.discretize,
}


@with_shared_docs
class SparsifiedSpectralClustering(ClusterMixin, SparsifyingEstimator):
    """Normalised spectral clustering in linear memory, with no bandwidth to tune.

    Tiny, barely attached groups are set aside, and then join the cluster nearest to them.

    Parameters
    ----------
    n_clusters : int or "auto", default=8
        The number of clusters. "auto" takes the largest jump in the spectrum.
    %(kernel)s
    assign_labels : {"kmeans", "cluster_qr", "discretize"}, default="kmeans"
        How eigenvectors become clusters, as in scikit-learn.
    eps : float, default=0.3
        The spectral error, in (0, 1), allowed between the kernel's graph and the one clustered.
    %(running)s

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        The cluster of each row.
    n_clusters_ : int
        The number of clusters.
    embedding_ : ndarray of shape (n_samples, n_clusters_)
        The eigenvectors of the random-walk Laplacian.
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
            count, eps = self._check_parameters(), self._read_eps(run)
            rows, _, weights = self._in_memory(run, X, None, sample_weight)
            data = self._read_input(rows, weights, run, min_rows=2)
            data = data.coarsened(run, NODES_PER_EIGENVECTOR * (count or 0), eps)
            self._require_nodes(count, data.n_nodes)
            chosen, found = self._best_partition(data, count, run)
            self._store_graph(data, chosen)
            self._keep(chosen, found)
            self._row_nodes = self._on_rows(data.nodes, np.arange(data.n_nodes), self._nearest_node)
            self.labels_, self._lazy_embedding = self._number_clusters(), None
        if is_dask(X):
            self.labels_ = self.predict(X)
            self._lazy_embedding = lazily(
                self, "_embed", X, np.float64, self._node_vectors.shape[1]
            )
        return self

    def predict(self, X: Any) -> Array:
        """The cluster of the training point nearest to each row.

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
            return lazily(self, "predict", X, self._node_labels.dtype)
        return self._node_labels[self._nodes_of(X)]

    @property
    def embedding_(self) -> Array:
        check_is_fitted(self)
        lazy = self._lazy_embedding
        return self._node_vectors[self._row_nodes] if lazy is None else lazy

    @property
    def affinity_matrix_(self) -> Sparse:
        check_is_fitted(self)
        return self._cache.get("affinity", self._row_graph)

    def _check_parameters(self) -> int | None:
        check_option("assign_labels", self.assign_labels, _ROUNDINGS)
        if isinstance(self.n_clusters, str):
            check_option("n_clusters", self.n_clusters, ["auto"])
            return None
        return check_count("n_clusters", self.n_clusters)

    def _require_nodes(self, count: int | None, n_nodes: int) -> None:
        if n_nodes < (count or 2):
            raise ValueError(
                f"n_clusters={self.n_clusters!r} needs at least {count or 2} distinct rows with "
                f"weight, and X has {n_nodes}. Lower n_clusters."
            )
        require_eigenvector_memory("n_clusters", count or 1, n_nodes)

    def _best_partition(
        self, data: GraphInput, count: int | None, run: Run
    ) -> tuple[Affinity, Partition]:
        """Partition each candidate graph, and keep the best."""
        method, tried = _ROUNDINGS[self.assign_labels], []
        if data.kernel == "auto" and self.assign_labels == "kmeans":
            method = rounding.spherical_kmeans
        tol = RESIDUAL_PER_EPS * self._eps
        for candidate in candidate_affinities(data, run, "clusters", (count or 8) + 2):
            graph, regrouping = candidate.graph, candidate.many_dimensions
            with run.stage("finding eigenvectors"):
                found = partition(graph, count, method, tol, run.rng, regrouping=regrouping)
            tried.append((candidate, found))
            if found.values[found.count - 1] == 0:
                break  # The graph is in enough pieces already, and a finer one has only more.
        if count is None or len(tried) == 1:
            return max(tried, key=lambda pair: pair[1].gap)
        # Cuts compare only on one graph, and the widest measures them with the least noise.
        widest = tried[0][0].graph
        return min(tried, key=lambda pair: _blur(widest, data, pair[1], run))

    def _keep(self, chosen: Affinity, found: Partition) -> None:
        """Join surplus components, and place the strays."""
        core, count = found.labels >= 0, found.count
        labels, vectors = found.labels[core], found.vectors
        if count == 1:
            labels[:] = 0
        elif labels.max() >= count:
            warnings.warn(
                f"The graph has {labels.max() + 1} connected components, more than n_clusters="
                f"{count}, so it cannot say which belong together. Each is kept whole, and the "
                "closest are joined. Raise n_clusters, or widen the kernel.",
                stacklevel=3,
            )
            points = self._graph.points[core] if self._graph.space.is_euclidean else None
            labels = join_groups(points, labels, self._graph.masses[core], count)
        if not vectors.size:
            sizes = np.bincount(
                labels, chosen.graph.coarse_graph.volumes.mean() * self._graph.masses[core]
            )
            vectors = (labels[:, None] == np.arange(count)) / np.sqrt(sizes)
        sources = np.cumsum(core) - 1
        if not core.all():
            sources[~core] = self._hosts(chosen, core, labels)
        used, self._node_labels = np.unique(labels[sources], return_inverse=True)
        self._node_vectors, self._spectrum = vectors[sources], found.values
        self.n_clusters_, self.eigenvalues_ = len(used), found.values[:count]
        if self.n_clusters_ < count:
            warnings.warn(
                f"Only {self.n_clusters_} distinct clusters were found, not n_clusters={count}. "
                "Lower n_clusters, or try another assign_labels.",
                stacklevel=3,
            )

    def _number_clusters(self) -> Array:
        """Renumber the nodes' labels by first appearance among the rows, and give the rows'."""
        labels = self._node_labels[self._row_nodes]
        if self._training.weights is not None:
            labels = labels[self._training.weights > 0]
        firsts = np.full(self.n_clusters_, len(labels))
        np.minimum.at(firsts, labels, np.arange(len(labels)))
        self._node_labels = np.argsort(np.argsort(firsts)).astype(np.int32)[self._node_labels]
        return self._node_labels[self._row_nodes]

    def _hosts(self, chosen: Affinity, core: Array, labels: Array) -> Array:
        """For each stray, the place in the core of the node whose cluster it takes."""
        if self._graph.points is not None:
            return self._graph.nearest_among(core, self._n_threads)
        ties = chosen.graph.coarse_graph.W[~core][:, core]
        largest = np.flatnonzero(labels == np.bincount(labels).argmax())[0]
        return np.where(ties.sum(axis=1) > 0, ties.argmax(axis=1), largest)

    def _nodes_of(self, X: Any) -> Array:
        return self._predict_rows(X, lambda rows: self._row_nodes[rows], self._nearest_node)

    def _embed(self, X: Any) -> Array:
        return self._node_vectors[self._nodes_of(X)]

    def _nearest_node(self, X: Points) -> Array:
        if self._graph.points is not None:
            return self._graph.nearest_node(X, self._n_threads)
        members = np.eye(self.n_clusters_)[self._node_labels]
        votes = members / (self._graph.masses @ members)
        best = self._graph.extend(X, votes, self._n_threads).argmax(axis=1)
        return members.argmax(axis=0)[best]


def _blur(graph: Graph, data: GraphInput, found: Partition, run: Run) -> float:
    """`rounding.blur` of the clusters that a partition would end as."""
    core, labels = found.labels >= 0, found.labels.copy()
    space, points = data.space, data.nodes.points
    if labels.max() >= found.count:
        vectors = points[core] if space.is_euclidean else None
        labels[core] = join_groups(vectors, labels[core], graph.masses[core], found.count)
    if not core.all():
        labels[~core] = labels[core][space.nearest_among(points, core, run.n_threads)]
    return rounding.blur(graph, labels) if len(np.unique(labels)) == found.count else np.inf
