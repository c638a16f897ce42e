"""What the displays of :mod:`skgeograph.plot` ask of a fitted estimator beyond its attributes.

These functions are internal to the package. They keep the estimators' state out of the displays.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..graph.point_set import PointSet
from ..graph.row_graph import row_graph
from ..graph.rows import TrainingRows
from ..utils.typing import Array, Points, Sparse
from ._graph_base import GraphEstimator, SparsifyingEstimator
from .clustering import SparsifiedSpectralClustering
from .neighbor_graph import NeighborGraph

# The spectral error of the graph that is shown for an estimator that has no eps of its own.
_DEFAULT_EPS = 0.5


def validate_rows(model: GraphEstimator, X: object) -> Points:
    """X as a fitted estimator reads it."""
    return model._validate_queries(X)


def fitted_metric(model: GraphEstimator) -> Any:
    """The `metric` of a fit, which may be that of a graph, or "affinity" if X held weights."""
    data = model._data
    return "affinity" if data.metric.name == "affinity" else data.arguments["metric"]


def rows_of_graph(graph: NeighborGraph, rows: Array) -> NeighborGraph:
    """The graph of some of a fitted graph's rows."""
    data = graph._data
    return NeighborGraph._of(graph, replace(data, rows=TrainingRows(data.rows.X[rows], None)))


def graph_among(model: GraphEstimator, X: Points) -> Sparse:
    """The sparse graph of the fitted kernel among validated rows.

    Under a precomputed kernel, X is the square matrix of their weights.
    """
    seed, eps = 0, _DEFAULT_EPS
    if isinstance(model, SparsifyingEstimator):
        seed, eps = model._graph_seed, model._eps
    with model._running(seed) as run:
        return row_graph(replace(model._data, rows=TrainingRows(X, None)), model.kernel_, eps, run)


def neighbors_among(model: GraphEstimator, X: object, k: int) -> tuple[Array, Array]:
    """The distances to each row's k nearest others under the fitted metric, and their numbers."""
    space = model._graph.space
    points = PointSet(space=space, points=space.points(validate_rows(model, X)))
    with model._running() as run:
        lists = points.neighbors(k, run)
    return np.sqrt(lists.squared_distances), lists.indices


def outlier_rows(model: SparsifiedSpectralClustering, X: object) -> Array:
    """The mask of the rows that are outliers of the fit or, if they are new, nearest to one."""
    return model.outliers_ if X is None else model._node_outliers[model._nodes_of(X)]


def embed_rows(model: SparsifiedSpectralClustering, X: object) -> Array:
    """The spectral coordinates of any rows, without building those of all training rows."""
    return model._embed(X)


def spectrum(model: SparsifiedSpectralClustering) -> Array:
    """The smallest eigenvalues, with those beyond `n_clusters_` that the fit computed."""
    return model._eigenpairs()[0]
