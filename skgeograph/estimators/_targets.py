"""Where labels and targets come in: which rows have one, read as the person meant them."""

import numbers
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import check_array
from sklearn.utils.validation import column_or_1d

from ..graph.blocks.arrays import in_memory
from ..graph.labels import have_weight
from ..utils.caller import warn_caller
from ..utils.missing import as_masked, is_missing, values_and_gaps
from ..utils.typing import Array

# What NumPy makes of the usual markers when it puts them in an array of strings.
_SPELLED_MARKERS = ("nan", "None", "<NA>")
_MINUS_ONE, _PLUS_ONE = (-1, "-1", "-1.0"), (1, "1", "+1", "1.0")


def _as_array(y: Any) -> tuple[Array, Array]:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    return values_and_gaps(in_memory(y))


def _require_rows(y: Array, n: int) -> None:
    if len(y) != n:
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {n} rows, and y has {len(y)}."
        )


class Labels(NamedTuple):
    """The labels of y: one column of classes, or a column of zeros and ones for each tag.

    Attributes
    ----------
    known : ndarray of bool of shape (n_samples, n_columns)
    values : list of ndarray
        For each column, the labels of its known rows.
    """

    known: Array
    values: list[Array]

    @property
    def are_tags(self) -> bool:
        return len(self.values) > 1


def read_labels(y: Any, unlabeled: Any, n: int, classes: Array | None = None) -> Labels:
    """The labels of n rows, of which each column has at least one.

    `classes` are those of a fitted estimator: what was a class then is no marker now.
    """
    labels = find_labels(y, unlabeled, n, classes)
    if not labels.known.any():
        raise ValueError(
            "y has no label: every row is marked as unlabeled. Label at least one row."
        )
    if classes is None and not labels.known.any(axis=0).all():
        raise ValueError(
            f"Column {labels.known.any(axis=0).argmin()} of y has no label. Label some rows with "
            "and without that tag, or drop the column."
        )
    return labels


def find_labels(y: Any, unlabeled: Any, n: int, classes: Array | None) -> Labels:
    """As `read_labels`, for rows that need not have any."""
    if np.ndim(unlabeled) != 0:
        raise ValueError(f"unlabeled={unlabeled!r} must be 'auto' or one marker.")
    y, missing = _as_array(y)
    if y.ndim not in (1, 2) or 0 in y.shape[1:]:
        raise ValueError(
            f"y has the shape {y.shape}. It needs one label a row, (n_samples,), or a column for "
            "each tag, (n_samples, n_tags)."
        )
    _require_rows(y, n)
    if y.shape[1:] == (1,):
        column_or_1d(missing, warn=True)
    shape = n, *(y.shape[1:] or (1,))
    y, known = y.reshape(shape), ~missing.reshape(shape)
    if not (isinstance(unlabeled, str) and unlabeled == "auto"):
        markers = [] if is_missing(unlabeled) else [unlabeled, str(unlabeled)]
    else:
        markers = _usual_markers(y[known], classes) if shape[1] == 1 else [-1]
    known[known] = ~_among(y[known], markers)
    if shape[1] > 1:
        return Labels(known, [_as_tags(y[rows, j], j, shape) for j, rows in enumerate(known.T)])
    labels = _of_one_type(y[known])
    if labels.dtype.kind == "f" and not (np.isfinite(labels) & (labels == np.rint(labels))).all():
        raise ValueError(
            "Unknown label type: continuous. y holds fractions or infinity, which are no classes. "
            "For real values, use LaplacianRegressor."
        )
    return Labels(known, [labels])


def _as_tags(values: Array, column: int, shape: tuple[int, ...]) -> Array:
    valid = _among(values, (0, 1))
    if not valid.all():
        raise ValueError(
            f"y has the shape {shape}, so each column is read as a tag that is 0, 1 or unlabeled. "
            f"But column {column} holds {values[~valid][:1].tolist()[0]!r}. For classes, pass a y "
            "of shape (n_samples,)."
        )
    return values.astype(np.intp)


def encode_labels(labels: Labels, weights: Array | None) -> tuple[Array, list[tuple[Array, Array]]]:
    """The classes or tags; and for each column, the labelled rows with a weight and their codes."""
    columns = []
    for known, values in zip(labels.known.T, labels.values):
        weighted = have_weight(weights, known)
        columns.append((np.flatnonzero(known)[weighted], values[weighted]))
    if not labels.are_tags:
        classes, codes = np.unique(columns[0][1], return_inverse=True)
        return classes, [(columns[0][0], codes)]
    if constant := [tag for tag, (_, values) in enumerate(columns) if np.ptp(values) == 0]:
        warn_caller(
            f"The columns {constant} of y hold only zeros or only ones, so all rows get that "
            "value. Label some rows with each tag, and some without it."
        )
    return np.arange(len(columns)), columns


def read_refine(refine: Any, unasked: bool) -> bool:
    """Whether the solution is to be refined. `unasked` is what "auto" means for this fit."""
    if isinstance(refine, str) and refine == "auto":
        return unasked
    if not isinstance(refine, bool | np.bool_):
        raise ValueError(f"refine={refine!r} must be True, False or 'auto'.")
    return bool(refine)


def read_class_priors(prior: Any, classes: Array, are_tags: bool) -> list[Array | str | None]:
    """For each column of y: None, "auto", or the classes' positive shares, which sum to one."""
    n_columns = len(classes) if are_tags else 1
    if prior is None or (isinstance(prior, str) and prior == "auto"):
        return [prior] * n_columns
    names = classes.tolist()
    ordered = _in_order(prior, names) if hasattr(prior, "keys") else prior
    try:
        shares = np.array(ordered, np.float64)
    except (TypeError, ValueError):
        shares = np.empty(0)
    limit = 1 if are_tags else np.inf
    if shares.shape != (len(names),) or not ((shares > 0) & (shares < limit)).all():
        kind = "shares below 1, one for each tag" if are_tags else "shares, one for each class"
        raise ValueError(
            f"class_prior={prior!r} must be None, 'auto', or {len(names)} positive {kind}: in "
            "sorted order, or as a dict."
        )
    return [np.array([1 - p, p]) for p in shares] if are_tags else [shares / shares.sum()]


def _in_order(prior: Any, names: list[Any]) -> list[Any]:
    shares = dict(prior)
    if (
        hasattr(prior, "iloc")
        and set(shares) != set(names)
        and list(shares) == [*range(len(names))]
    ):
        return list(shares.values())  # A series without an index of its own is a list.
    if unknown := [name for name in shares if name not in names]:
        raise ValueError(f"class_prior names {unknown}, which y lacks. Its classes are {names}.")
    if missing := [name for name in names if name not in shares]:
        raise ValueError(f"class_prior has no share for {missing}. Give one for each of {names}.")
    return [shares[name] for name in names]


def with_given_labels(
    probabilities: Array, y: Any, used: Array, unlabeled: Any, classes: Array
) -> Array:
    """The probabilities of a block of rows, with certainty where a `used` row has a label."""
    y = as_masked(y)
    labels = find_labels(y.ravel() if y.shape[1:] == (1,) else y, unlabeled, len(used), classes)
    result = probabilities.copy()
    for column, (known, values) in enumerate(zip(labels.known.T, labels.values)):
        rows, values = np.flatnonzero(known & used), values[used[known]]
        if labels.are_tags:
            result[rows, column] = values
        elif len(rows):
            result[rows] = 0
            result[rows, np.searchsorted(classes, values)] = 1
    return result


def with_given_targets(values: Array, y: Any, used: Array) -> Array:
    """The values of a block of rows, with the target of each `used` row that has one."""
    y = as_masked(y).reshape(values.shape)
    known = ~np.ma.getmaskarray(y) & used.reshape(-1, *[1] * (values.ndim - 1))
    result = values.copy()
    result[known] = y.data[known]
    return result


def _among(labels: Array, markers: Iterable[Any]) -> Array:
    found = np.zeros(len(labels), bool)
    for marker in markers:
        if labels.dtype == object or isinstance(marker, str) == (labels.dtype.kind == "U"):
            found |= labels == marker
    return found


def _usual_markers(present: Array, classes: Array | None) -> list[Any]:
    # Only an array of strings cannot hold the markers themselves.
    spellings = _SPELLED_MARKERS if present.dtype.kind == "U" else ()
    markers = [*_MINUS_ONE, *spellings]
    if classes is not None:
        return [marker for marker in markers if marker not in classes.tolist()]
    negative, positive = _among(present, _MINUS_ONE), _among(present, _PLUS_ONE)
    if negative.any() and positive.any() and (negative | positive).all():
        warnings.warn(
            "The labels are exactly -1 and +1, so they are read as two classes. If -1 marks rows "
            "without a label, pass unlabeled=-1; to silence this, pass unlabeled=None.",
            stacklevel=6,
        )
        return []
    spelled = [marker for marker in spellings if (present == marker).any()]
    if spelled:
        warnings.warn(
            f"The label {spelled[0]!r} is read as a missing one. If it names a class, say what "
            "marks missing labels with unlabeled.",
            stacklevel=6,
        )
    return markers


def _of_one_type(labels: Array) -> Array:
    if labels.dtype != object:
        return labels
    distinct = set(labels.tolist())
    if all(isinstance(label, str) for label in distinct):
        return labels
    if all(isinstance(label, numbers.Real | np.bool_) for label in distinct):
        return np.array(labels.tolist())
    raise ValueError(
        f"Unknown label type: y mixes {sorted({type(label).__name__ for label in distinct})}. Use "
        "names or numbers, and say what marks missing labels with unlabeled."
    )


def read_targets(y: Any, n: int) -> tuple[Array, Array]:
    """The mask of rows that have a target, and those targets as float64."""
    y, missing = _as_array(y)
    if missing.any():
        y = np.where(missing, np.nan, y)
    if y.ndim not in (1, 2):
        raise ValueError(
            f"y has the shape {y.shape}, and needs (n_samples,) or (n_samples, n_targets)."
        )
    y = check_array(
        y, ensure_2d=False, dtype=np.float64, ensure_all_finite="allow-nan", input_name="y"
    )
    _require_rows(y, n)
    present = ~np.isnan(y).reshape(n, -1)
    known = present.all(axis=1)
    if (present.any(axis=1) != known).any():
        raise ValueError("Some rows of y are NaN in only some columns. Fit each column by itself.")
    if not known.any():
        raise ValueError("y has no label: every target is NaN. Give at least one row a value.")
    return known, y[known]
