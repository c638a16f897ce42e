"""Validation of X: the rows of a fit, queries, and rows that are added."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from ..graph.dataset import Dataset
from ..graph.distance_matrix import as_distances, warn_if_distances
from ..graph.metrics import Metric, read_metric
from ..graph.reading import check_rows
from ..graph.rows import TrainingRows, check_sample_weight
from ..utils.caller import warn_caller
from ..utils.typing import Points
from ..utils.validation import compact_csr, refuse_negative


def check_X(
    estimator: BaseEstimator, X: Any, *, reset: bool, min_rows: int = 1, metric: Any = None
) -> Points:
    """Finite points: a C-contiguous float64 or float32 array, or a float64 csr_array.

    The array may be the caller's own, so never write to it, and copy it to keep it. Under the
    `metric` "nan_euclidean" it may hold NaN, and under "precomputed" it holds distances.
    """
    # Without ensure_2d, this checks only the names of the columns.
    validate_data(estimator, X, reset=reset, skip_check_array=True, ensure_2d=False)
    points = _as_points(estimator, X, metric, min_rows)
    if reset:
        estimator.n_features_in_ = points.shape[1]
    else:
        _require_width(estimator, points)
    return points


def read_dataset(estimator: Any, X: Any, sample_weight: Any, min_rows: int = 1) -> Dataset:
    """The rows of a fit, under the estimator's `metric`, or as weights if its kernel says so."""
    are_weights = estimator._is_named("kernel", "precomputed")
    reading = None if are_weights else estimator.metric
    points = check_X(estimator, X, reset=True, min_rows=min_rows, metric=reading)
    metric = read_metric(estimator.metric, estimator.metric_params, points.shape[1])
    rows = TrainingRows.keep(points, check_sample_weight(sample_weight, points.shape[0]))
    if are_weights and not metric.is_same(Metric("euclidean", {})):
        warn_caller(
            f"metric={estimator.metric!r} has no effect with kernel='precomputed', where X "
            "holds the weights themselves. Leave metric at its default."
        )
    if are_weights:
        metric = Metric("affinity", {})
    check_rows(rows.X, metric)
    if are_weights:
        warn_if_distances(X, points)
    arguments = {"metric": estimator.metric, "metric_params": estimator.metric_params}
    return Dataset(rows, metric, arguments)


def read_queries(
    estimator: BaseEstimator, data: Dataset, X: Any, features_of: BaseEstimator | None = None
) -> Points:
    """Rows for a fitted estimator, dense or sparse as the training rows are.

    `features_of` is the estimator that has validated X already, and knows its columns' names.
    """
    data.rows.require_unchanged_for_query()
    if features_of is None:
        X = check_X(estimator, X, reset=False, metric=data.metric.name)
    else:
        _require_width(estimator, X)
        own, theirs = (list(getattr(e, "feature_names_in_", ())) for e in (estimator, features_of))
        if own and theirs and own != theirs:
            raise ValueError(f"X has the columns {theirs}, but the fit had {own}.")
        X = _as_points(estimator, X, data.metric.name)
    if data.metric.name == "affinity":
        refuse_negative(X, "With kernel='precomputed', X")
    return _stored_like(data, X)


def read_added_rows(estimator: BaseEstimator, data: Dataset, X: Any) -> Points:
    """Rows that are to follow the training rows."""
    data.rows.require_unchanged(every_row=True)
    if data.metric.name != "precomputed":
        return read_queries(estimator, data, X)
    X, n = _as_points(estimator, X, "precomputed"), len(data.rows)
    if X.shape[1] != n + X.shape[0]:
        raise ValueError(
            f"X has {X.shape[1]} features, but {type(estimator).__name__} is expecting "
            f"{n + X.shape[0]} features as input: with metric='precomputed', added rows hold their "
            f"distances to the {n} earlier rows, and then to themselves."
        )
    return _stored_like(data, X)


def copy_features(source: BaseEstimator, target: BaseEstimator) -> None:
    """Give an estimator the number and the names of the features that another has seen."""
    vars(target).pop("feature_names_in_", None)
    for name in ("n_features_in_", "feature_names_in_"):
        if hasattr(source, name):
            setattr(target, name, getattr(source, name))


def _as_points(estimator: BaseEstimator, X: Any, metric: Any, min_rows: int = 1) -> Points:
    name = metric if isinstance(metric, str) else None
    X = check_array(
        X,
        accept_sparse="csr",
        dtype=[np.float64, np.float32],
        order="C",
        ensure_min_samples=min_rows,
        ensure_all_finite="allow-nan" if name == "nan_euclidean" else True,
        estimator=estimator,
        input_name="X",
    )
    if name == "precomputed":
        return as_distances(X)
    return compact_csr(X) if sp.issparse(X) else X


def _require_width(estimator: BaseEstimator, X: Points) -> None:
    if X.shape[1] != estimator.n_features_in_:
        raise ValueError(
            f"X has {X.shape[1]} features, but {type(estimator).__name__} is expecting "
            f"{estimator.n_features_in_} features as input."
        )


def _stored_like(data: Dataset, X: Points) -> Points:
    if sp.issparse(X) == sp.issparse(data.rows.X):
        return X
    if data.metric.name == "precomputed":
        raise ValueError(
            "With metric='precomputed', X must be sparse if it was in fit, and dense if it was "
            "dense, since an entry that is not stored is no zero."
        )
    return X.toarray() if sp.issparse(X) else compact_csr(X)


def own_copy(points: Points, X: Points) -> Points:
    """`points`, copied if they are the checked input X itself."""
    return points.copy() if points is X and not sp.issparse(X) else points
