"""The distance that the parameters `metric` and `metric_params` stand for."""

import math
from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.exceptions import DataConversionWarning
from sklearn.utils.sparsefuncs import mean_variance_axis

from ..engine.neighbors import SET_METRICS
from ..utils.caller import warn_caller
from ..utils.limits import require_memory
from ..utils.typing import Array, Points
from ..utils.validation import check_number
from .rows import RowWeights
from .tables import Kind, column_kinds

_ALIASES = {
    "l2": "euclidean",
    "sqeuclidean": "euclidean",
    "l1": "manhattan",
    "cityblock": "manhattan",
    "infinity": "chebyshev",
    "p": "minkowski",
    "sokalmichener": "rogerstanimoto",
}
# The keys that `metric_params` may have.
_PARAMETERS = {
    "minkowski": ("p", "w"),
    "seuclidean": ("V",),
    "mahalanobis": ("VI", "V"),
    "gower": ("categorical", "w"),
}
_PLAIN = (
    *("euclidean", "cosine", "correlation", "haversine", "nan_euclidean", "precomputed"),
    *("manhattan", "chebyshev", "canberra", "braycurtis", "hamming"),
)
NAMES = tuple(sorted({*_PLAIN, *SET_METRICS, *_PARAMETERS, *_ALIASES, "pyfunc"}))
_SUMS_OF_COLUMNS = ("euclidean", "nan_euclidean", "manhattan", "chebyshev", "minkowski", "cosine")
_NAMED_EXPONENTS = {1.0: "manhattan", 2.0: "euclidean", math.inf: "chebyshev"}
# An eigenvalue this small beside the largest may be a zero, with the rounding of float32.
_ROUNDING = 1e-7


class Metric(NamedTuple):
    """A metric in its simplest form.

    Attributes
    ----------
    name : str or callable
        One name for each distance, or the user's function of two rows. It is "affinity" where the
        rows hold the weights of edges.
    params : dict
        Minkowski's `p`, the further arguments of the function, or for "gower" the columns'
        `kinds` and `weights`.
    linear_map : ndarray of shape (n_features,) or (n_features, n_features), or None
        The factors on the columns, or the matrix by which rows are multiplied, before that.
    """

    name: str | Callable[..., float]
    params: dict[str, Any]
    linear_map: Array | None = None

    @property
    def kinds(self) -> list[Kind] | None:
        """What each column holds, if the rows are those of a mixed table."""
        return self.params["kinds"] if self.name == "gower" else None

    @property
    def depends_on_units(self) -> bool:
        """Whether a column counts the more, the larger its numbers are."""
        return self.name in _SUMS_OF_COLUMNS and self.linear_map is None

    def is_same(self, other: "Metric") -> bool:
        """Whether both give the same distances, as far as their definitions tell."""
        if self.name != other.name or self.params.keys() != other.params.keys():
            return False
        pairs: list[tuple[Any, Any]] = [(self.linear_map, other.linear_map)]
        pairs += [(value, other.params[key]) for key, value in self.params.items()]
        return all(np.array_equal(*pair) for pair in pairs)


def read_kinds(metric: Any, metric_params: Any, X: Any) -> list[Kind] | None:
    """What each column of X holds, if the metric reads a mixed table."""
    if not isinstance(metric, str) or metric != "gower":
        return None
    return column_kinds(X, _copied(metric_params).get("categorical"))


def read_metric(
    metric: Any,
    metric_params: Any,
    X: Points,
    weights: Array | None = None,
    kinds: list[Kind] | None = None,
) -> Metric:
    """Validate a metric and copy its parameters. Those that are missing come from the rows X."""
    params, n_features = _copied(metric_params), X.shape[1]
    if callable(metric):
        return Metric(metric, params)
    if not isinstance(metric, str) or metric not in NAMES:
        raise ValueError(
            f"metric={metric!r} must be a function of two rows, or one of "
            f"{', '.join(map(repr, NAMES))}."
        )
    if metric == "pyfunc":
        if not callable(params.get("func")):
            raise ValueError(
                "metric='pyfunc' needs metric_params={'func': a function of two rows}."
            )
        return Metric(params.pop("func"), params)
    name = _ALIASES.get(metric, metric)
    allowed = _PARAMETERS.get(name, ())
    if unknown := [key for key in params if key not in allowed]:
        takes = f"only {' and '.join(map(repr, allowed))}" if allowed else "no parameters"
        raise ValueError(f"metric_params has {unknown[0]!r}, but metric={metric!r} takes {takes}.")
    if name == "minkowski":
        return _minkowski(params.get("p", 2), params.get("w"), n_features)
    if name == "gower":
        return _gower(X, weights, kinds or ["number"] * n_features, params.get("w"))
    if name in ("seuclidean", "mahalanobis") and not params:
        return Metric("euclidean", {}, _inferred_map(X, weights, whiten=name == "mahalanobis"))
    if name == "seuclidean":
        return Metric("euclidean", {}, _standardising_factors(params, n_features))
    if name == "mahalanobis":
        return Metric("euclidean", {}, _whitening_matrix(params, n_features))
    return Metric(name, {})


def warn_if_not_binary(X: Points, metric: Metric) -> None:
    """Warn, in scikit-learn's words, if a metric of sets ignores the sizes of the values."""
    if isinstance(metric.name, str) and metric.name in SET_METRICS:
        values = X.data if sp.issparse(X) else X
        if ((values != 0) & (values != 1)).any():
            warn_caller(
                f"Data was converted to boolean for metric {metric.name}, which asks only whether "
                "a value is zero. Pass X != 0, or use metric='braycurtis' for counts.",
                DataConversionWarning,
            )


def _copied(metric_params: Any) -> dict[str, Any]:
    if not (metric_params is None or isinstance(metric_params, Mapping)):
        raise ValueError(f"metric_params={metric_params!r} must be a dict or None.")
    return deepcopy(dict(metric_params)) if metric_params else {}


def _column_weights(w: Any, n_features: int) -> Array:
    weights = _array("w", w, (n_features,))
    if weights.min() < 0 or weights.max() == 0:
        raise ValueError("metric_params['w'] needs weights of at least zero, and not all zero.")
    return weights


def _gower(X: Array, weights: Array | None, kinds: list[Kind], w: Any) -> Metric:
    """Numbers are divided by their range. A constant column says nothing, and has no weight."""
    rows = X if weights is None else X[weights > 0]
    ranges = np.nan_to_num(np.fmax.reduce(rows) - np.fmin.reduce(rows))
    is_number = np.array([kind != "category" for kind in kinds]) & (ranges > 0)
    counts = (ranges > 0) * (1.0 if w is None else _column_weights(w, len(kinds)))
    return Metric("gower", {"kinds": kinds, "weights": counts}, 1 / np.where(is_number, ranges, 1))


def _inferred_map(X: Points, weights: Array | None, *, whiten: bool) -> Array:
    """The map to unit variances, or with `whiten` to unit covariance, as in SciPy's `pdist`.

    Directions in which the rows do not vary are dropped.
    """
    if sp.issparse(X) and whiten:
        what = "Making X dense for metric='mahalanobis'"
        require_memory(24 * X.shape[0] * X.shape[1], what, "Use 'cosine', or fewer features.")
        X = X.toarray()
    counts = RowWeights.normalize(weights).values
    counts = np.ones(X.shape[0]) if counts is None else counts
    total = counts.sum()
    if sp.issparse(X):
        squares = mean_variance_axis(X, 0, weights=counts)[1] * total
    else:
        # Without the first row, a constant column is exactly zero.
        X = X.astype(np.float64) - X[counts.argmax()]
        X -= counts @ X / total
        X *= np.sqrt(counts)[:, None]
        squares = np.einsum("ij,ij->j", X, X)
    units = np.sqrt(squares / max(total - 1, 1))
    factors = np.divide(1, units, out=np.zeros(len(units)), where=units > 0)
    if not whiten:
        return factors
    values, vectors = np.linalg.eigh(X.T @ X / max(total - 1, 1) * factors * factors[:, None])
    kept = values > len(values) * 100 * np.finfo(float).eps * values[-1]
    return factors[:, None] * vectors * np.where(kept, np.maximum(values, 1e-300) ** -0.5, 0)


def _minkowski(p: Any, w: Any, n_features: int) -> Metric:
    is_infinite = isinstance(p, float) and p == math.inf
    p = p if is_infinite else check_number("metric_params['p']", p, 0)
    factors = None
    if w is not None:
        weights = _column_weights(w, n_features)
        factors = np.where(weights > 0, weights ** (1 / p), 0)
    if p in _NAMED_EXPONENTS:
        return Metric(_NAMED_EXPONENTS[p], {}, factors)
    return Metric("minkowski", {"p": p}, factors)


def _standardising_factors(params: dict[str, Any], n_features: int) -> Array:
    variances = _array("V", params["V"], (n_features,))
    if variances.min() <= 0:
        raise ValueError(
            "metric_params['V'] must hold positive variances. Drop the constant columns of X."
        )
    return 1 / np.sqrt(variances)


def _whitening_matrix(params: dict[str, Any], n_features: int) -> Array:
    """A matrix A with A A' = VI, so that Mahalanobis' distance is Euclidean among the rows x A."""
    if len(params) != 1:
        raise ValueError(
            "metric='mahalanobis' takes either metric_params={'V': np.cov(X.T)}, or the inverse "
            "of that matrix as 'VI', but not both."
        )
    ((key, given),) = params.items()
    matrix = _array(key, given, (n_features, n_features))
    # With a unit diagonal, the eigenvalues do not depend on the units of the columns.
    units = np.sqrt(np.abs(matrix.diagonal()))
    units[units == 0] = 1
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / units / units[:, None])
    if key == "VI" and values[0] > -_ROUNDING * values[-1]:
        return units[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    if key == "V" and values[0] > n_features * np.finfo(float).eps * values[-1]:
        return vectors / np.sqrt(values) / units[:, None]
    raise ValueError(
        f"metric_params[{key!r}] is not positive definite, so it defines no distance. If the "
        "covariance is singular, pass its pseudo-inverse as 'VI'."
    )


def _array(key: str, value: Any, shape: tuple[int, ...]) -> Array:
    wanted = f"metric_params[{key!r}] must be an array of finite numbers of shape {shape}"
    try:
        array = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{wanted}.") from None
    if array.shape != shape or not np.isfinite(array).all():
        raise ValueError(f"{wanted}, but has shape {array.shape} or is not finite.")
    return array
