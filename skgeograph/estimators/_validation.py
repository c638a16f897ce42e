"""Validation of X: the rows of a fit, queries, and rows that are added."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from ..graph.conversion import as_points, refuse_annotated_data
from ..graph.dataset import Dataset
from ..graph.distance_matrix import require_links, warn_if_distances
from ..graph.metrics import Metric, read_kinds, read_metric
from ..graph.misreading import warn_if_pairwise, warn_if_swamped
from ..graph.networks import is_network
from ..graph.reading import check_rows
from ..graph.rows import TrainingRows, check_sample_weight
from ..graph.tables import Kind, encode
from ..utils.caller import warn_caller
from ..utils.typing import Points
from ..utils.validation import compact_csr, refuse_negative


def check_X(estimator: Any, X: Any, *, reset: bool, min_rows: int = 1) -> Points:
    """The points of an estimator that has a kernel and no metric. See `as_points`."""
    points = _read(estimator, X, "affinity" if estimator._precomputed else None, reset, min_rows)
    if reset and not estimator._precomputed:
        warn_if_pairwise(points, has_metric=False)
        warn_if_swamped(points, getattr(estimator, "feature_names_in_", None), has_metric=False)
    return points


def read_dataset(
    estimator: Any,
    X: Any,
    sample_weight: Any,
    min_rows: int = 1,
    encoded_as: list[Kind] | None = None,
) -> Dataset:
    """The rows of a fit, under the estimator's `metric`, or as the weights of a graph.

    `encoded_as` holds the kinds of the columns, if X is a mixed table that is encoded already.
    """
    refuse_annotated_data(X)
    name, params = estimator.metric, estimator.metric_params
    is_graph = is_network(X) and hasattr(estimator, "kernel") and not estimator._precomputed
    are_weights = is_graph or estimator._is_named("kernel", "precomputed")
    kinds = None if are_weights or encoded_as else read_kinds(name, params, X)
    points = _read(estimator, X, "affinity" if are_weights else name, True, min_rows, kinds)
    rows = TrainingRows.keep(points, check_sample_weight(sample_weight, points.shape[0]))
    if are_weights:
        metric = Metric("affinity", {})
        if not estimator._is_named("metric", "euclidean") or params:
            warn_caller(
                f"metric={name!r} has no effect with kernel='precomputed' or a network, where X "
                "holds the weights themselves. Leave metric at its default."
            )
    else:
        metric = read_metric(name, params, points, rows.weights, encoded_as or kinds)
    check_rows(rows.X, metric)
    if are_weights:
        warn_if_distances(X, points)
    elif metric.name != "precomputed":
        warn_if_pairwise(points, has_metric=True)
        if metric.depends_on_units:
            warn_if_swamped(points, getattr(estimator, "feature_names_in_", None), has_metric=True)
    return Dataset(rows, metric, {"metric": name, "metric_params": params})


def read_queries(estimator: BaseEstimator, data: Dataset, X: Any) -> Points:
    """Rows for a fitted estimator, dense or sparse as the training rows are."""
    data.rows.require_unchanged_for_query()
    return _like_rows(data, _read(estimator, X, data.metric.name, False, 1, data.metric.kinds))


def read_rows_of(estimator: BaseEstimator, data: Dataset, graph: Any) -> Points:
    """The rows of a fitted `NeighborGraph`, as queries for a fitted estimator."""
    data.rows.require_unchanged_for_query()
    X, metric = graph._data.rows.X, graph._data.metric
    own, theirs = (list(getattr(each, "feature_names_in_", ())) for each in (estimator, graph))
    if own and theirs and own != theirs:
        raise ValueError(f"X has the columns {theirs}, but the fit had {own}.")
    if metric.kinds != data.metric.kinds:
        raise ValueError("X is a NeighborGraph that reads its columns unlike the fit. Pass rows.")
    _require_width(estimator, X)
    return _like_rows(data, as_points(X, data.metric.name))


def read_added_rows(estimator: BaseEstimator, data: Dataset, X: Any) -> Points:
    """Rows that are to follow the training rows."""
    data.rows.require_unchanged(every_row=True)
    if data.metric.name != "precomputed":
        return read_queries(estimator, data, X)
    X, n = as_points(X, "precomputed"), len(data.rows)
    if X.shape[1] != n + X.shape[0]:
        raise ValueError(
            f"X has {X.shape[1]} features, but {type(estimator).__name__} is expecting "
            f"{n + X.shape[0]} features as input: with metric='precomputed', added rows hold their "
            f"distances to the {n} earlier rows, and then to themselves."
        )
    return _like_rows(data, X)


def copy_features(source: BaseEstimator, target: BaseEstimator) -> None:
    """Give an estimator the number and the names of the features that another has seen."""
    vars(target).pop("feature_names_in_", None)
    for name in ("n_features_in_", "feature_names_in_"):
        if hasattr(source, name):
            setattr(target, name, getattr(source, name))


def own_copy(points: Points, X: Points) -> Points:
    """`points`, copied if they are the checked input X itself."""
    return points.copy() if points is X and not sp.issparse(X) else points


def _read(
    estimator: BaseEstimator,
    X: Any,
    metric: Any,
    reset: bool,
    min_rows: int,
    kinds: list[Kind] | None = None,
) -> Points:
    """The points of X, whose features are recorded on a `reset`, and else compared."""
    refuse_annotated_data(X)
    # Without ensure_2d, this checks only the names of the columns.
    validate_data(estimator, X, reset=reset, skip_check_array=True, ensure_2d=False)
    points = as_points(X if kinds is None else encode(X, kinds), metric, min_rows)
    if reset:
        estimator.n_features_in_ = points.shape[1]
    _require_width(estimator, points)
    return points


def _require_width(estimator: BaseEstimator, X: Points) -> None:
    if X.shape[1] != estimator.n_features_in_:
        raise ValueError(
            f"X has {X.shape[1]} features, but {type(estimator).__name__} is expecting "
            f"{estimator.n_features_in_} features as input."
        )


def _like_rows(data: Dataset, X: Points) -> Points:
    """Checked queries, stored as the training rows are."""
    if data.metric.name == "affinity":
        refuse_negative(X, "With kernel='precomputed', X")
    if data.metric.name == "precomputed":
        if sp.issparse(X) != sp.issparse(data.rows.X):
            raise ValueError(
                "With metric='precomputed', X must be sparse if it was in fit, and dense if it was "
                "dense, since an entry that is not stored is no zero."
            )
        require_links(X)
    if sp.issparse(X) == sp.issparse(data.rows.X):
        return X
    return np.asarray(X.toarray()) if sp.issparse(X) else compact_csr(X)
