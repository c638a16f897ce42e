"""Places in the plane for rows or nodes: scikit-learn's t-SNE of their nearest neighbours.

References
----------
van der Maaten and Hinton, "Visualizing data using t-SNE", 2008.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.decomposition import PCA
from sklearn.manifold import TSNE
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import normalize
from sklearn.utils import get_tags

from ..estimators._graph_base import GraphEstimator
from ..estimators.inspection import fitted_metric, neighbors_among, validate_rows
from ..estimators.neighbor_graph import NeighborGraph
from ..graph.conversion import as_points
from ..utils.parallel import safe_openmp
from ..utils.typing import Array, Points
from ..utils.validation import check_weights_matrix
from ._sample import Sample

# The metrics under which X has a column for each training row.
PAIRWISE = ("precomputed", "affinity")
_PERPLEXITY, _ITERATIONS = 15, 450
# The Barnes-Hut opening angle. It is wide, since only a picture depends on it.
_ANGLE = 0.8
# Rows are drawn in their principal plane if it holds this fraction of their variance.
_FLAT = 0.99
# A node is described by where lazy random walks end, in a random projection. Short walks tell
# small communities apart, and long ones hold large communities together.
_SHORT_WALK, _LONG_WALK, _WALK_COLUMNS = 4, 32, 32
_SHORT_WEIGHT = 0.5


def estimator_layout(estimator: Any, model: Any, sample: Sample, labels: Array | None) -> Array:
    """The places of the sampled rows, under the metric of `model`, which ends `estimator`."""
    if isinstance(model, GraphEstimator):
        metric = fitted_metric(model)
        if metric in PAIRWISE:
            matrix = validate_rows(model, sample.all_inputs(estimator))
            return matrix_layout(matrix, sample.rows, metric, labels)
        inputs = sample.inputs(estimator)
        flat = _flat_coordinates(validate_rows(model, inputs), metric)
        k = _neighbor_count(len(sample.rows))
        return _tsne(*neighbors_among(model, inputs, k), labels) if flat is None else flat
    metric = getattr(model, "metric", None) or "euclidean"
    if get_tags(model).input_tags.pairwise:
        kind = "precomputed" if metric == "precomputed" else "affinity"
        return matrix_layout(sample.all_inputs(estimator), sample.rows, kind, labels)
    return row_layout(
        sample.inputs(estimator), labels, metric, getattr(model, "metric_params", None)
    )


def row_layout(X: Any, labels: Array | None, metric: Any, params: Any = None) -> Array:
    """The places of rows. Flat data keep their own shape, and others get a t-SNE map."""
    if metric == "gower":
        graph = NeighborGraph(metric=metric, metric_params=params).fit(X)
        distances, neighbors = graph.kneighbors(n_neighbors=_neighbor_count(graph.n_samples_fit_))
        return _tsne(distances, neighbors, labels)
    points = as_points(X, metric)
    flat = _flat_coordinates(points, metric)
    if flat is not None:
        return flat
    return _tsne(*_neighbors(points, _neighbor_count(points.shape[0]), metric, params), labels)


def matrix_layout(matrix: Any, rows: Array, kind: str, labels: Array | None) -> Array:
    """The places of some `rows` of a square matrix of weights ("affinity") or of distances."""
    matrix, k = as_points(matrix, kind), _neighbor_count(len(rows))
    if matrix.shape[0] != matrix.shape[1]:
        raise ValueError(
            f"X has shape {matrix.shape}. With a 'precomputed' X, pass the square training matrix."
        )
    if kind == "precomputed" and not sp.issparse(matrix):
        among = matrix[np.ix_(rows, rows)]
        far = 2 * among.max(initial=1, where=np.isfinite(among))  # For rows that are not linked.
        return _tsne(*_neighbors(np.minimum(among, far), k, kind), labels)
    W = sp.csr_array(matrix, dtype=np.float64, copy=True)
    if kind == "precomputed":
        W.data = 1.0 * np.isfinite(W.data)  # A sparse matrix of distances is a graph of neighbours.
    profiles = _walk_profiles(check_weights_matrix(W, "X"), rows)
    return _tsne(*_neighbors(profiles, k, "euclidean"), labels)


def _flat_coordinates(points: Points, metric: Any) -> Array | None:
    if points.shape[1] <= 2 or points.shape[0] <= 2:
        dense = points[:, :2].toarray() if sp.issparse(points) else points[:, :2]
        if np.isnan(dense).any() or (metric == "gower" and len(dense) > 2):
            return None
        # Points on a line would hide each other, so the line is spread out by row.
        plane = np.column_stack([dense, np.arange(len(dense))])[:, :2]
        return plane[:, ::-1] if metric == "haversine" else plane
    if metric != "euclidean" or sp.issparse(points):
        return None
    if not np.ptp(points, axis=0).any():
        return np.zeros((len(points), 2))
    pca = PCA(2, random_state=0).set_output(transform="default").fit(points)
    return pca.transform(points) if pca.explained_variance_ratio_.sum() >= _FLAT else None


def _walk_profiles(W: Points, rows: Array) -> Array:
    """Vectors for `rows` that are close where their walks on the whole graph meet."""
    W = sp.csr_array(W + W.T)
    degrees = W.sum(axis=1)
    walk = normalize(W, "l1").astype(np.float32)
    profiles = np.random.default_rng(0).standard_normal((len(degrees), _WALK_COLUMNS), np.float32)
    profiles -= np.average(profiles, axis=0, weights=degrees if degrees.any() else None)
    for step in range(1, _LONG_WALK + 1):
        profiles = (profiles + walk @ profiles) / 2
        if step == _SHORT_WALK:
            short = _SHORT_WEIGHT * normalize(profiles[rows])
    return np.hstack([short, normalize(profiles[rows])])


def _neighbor_count(n: int) -> int:
    return min(3 * _PERPLEXITY + 1, n - 1)


def _neighbors(X: Points, k: int, metric: Any, params: Any = None) -> tuple[Array, Array]:
    with safe_openmp():
        search = NearestNeighbors(n_neighbors=k, metric=metric, metric_params=params)
        return search.fit(X).kneighbors()


def _tsne(distances: Array, neighbors: Array, labels: Array | None) -> Array:
    """The map for these lists of neighbours. Rows with equal labels start out together."""
    (n, k), rng = neighbors.shape, np.random.default_rng(0)
    start = rng.standard_normal((n, 2))
    if labels is not None:
        codes = np.unique(labels, return_inverse=True)[1]
        start += 10 * rng.standard_normal((codes.max() + 1, 2))[codes]
    # The search for each row's bandwidth starts at one, and scikit-learn counts a row as its own
    # first neighbour.
    distances = np.column_stack([np.zeros(n), distances / (distances.mean() or 1.0)])
    neighbors = np.column_stack([np.arange(n), neighbors])
    graph = sp.csr_matrix(
        (distances.ravel(), neighbors.ravel(), np.arange(n + 1) * (k + 1)), (n, n)
    )
    tsne = TSNE(
        perplexity=max((k - 1) / 3, 0.5),
        max_iter=_ITERATIONS,
        metric="precomputed",
        init=1e-5 * start,
        angle=_ANGLE,
        random_state=0,
    )
    with safe_openmp():
        return tsne.set_output(transform="default").fit_transform(graph)
