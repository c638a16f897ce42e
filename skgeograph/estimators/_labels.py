"""Where labels and targets come in: which rows have one, read as the person meant them."""

import numbers
import warnings
from typing import Any

import numpy as np
from sklearn.utils import check_array
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from .._typing import Array

# What NumPy makes of the usual markers when it puts them in an array of strings.
_SPELLED_MARKERS = ("-1", "-1.0", "nan", "None", "<NA>")


def _require_y(y: Any) -> None:
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")


def _is_missing(value: Any) -> bool:
    try:
        return value is None or bool(value != value)
    except TypeError:  # pandas' NA is not even unequal to itself.
        return True


def _missing(y: Array) -> Array:
    if y.dtype == object:
        return np.frompyfunc(_is_missing, 1, 1)(y).astype(bool)
    return np.isnan(y) if y.dtype.kind == "f" else np.zeros(y.shape, bool)


def _require_rows(y: Array, n: int) -> None:
    if len(y) != n:
        raise ValueError(
            f"Found inconsistent numbers of samples: X has {n} rows, and y has {len(y)}."
        )


def read_labels(
    y: Any, unlabeled: Any, n: int, classes: Array | None = None
) -> tuple[Array, Array]:
    """The mask of labelled rows, and their labels.

    `classes` are those of a fitted estimator: what was a class then is no marker now.
    """
    _require_y(y)
    # In a list, NumPy would spell out the markers that stand among names.
    y = np.array(y, dtype=object) if isinstance(y, list | tuple) else np.asarray(y)
    if y.dtype.kind == "c":
        raise ValueError("Complex data not supported: y holds complex numbers.")
    if y.ndim != 1:
        y = y.ravel()[column_or_1d(np.arange(y.size).reshape(y.shape), warn=True)]
    _require_rows(y, n)
    known = ~_missing(y)
    automatic = isinstance(unlabeled, str) and unlabeled == "auto"
    markers = _usual_markers(y[known], classes) if automatic else [unlabeled]
    for marker in markers:
        if not _is_missing(marker):
            known[known] = y[known] != marker
    if not known.any():
        raise ValueError(
            "y has no label: every row is marked as unlabeled. Label at least one row."
        )
    labels = _of_one_type(y[known])
    with warnings.catch_warnings():
        # One label a class is a normal use here, and no sign of a regression target.
        warnings.filterwarnings("ignore", "The number of unique classes")
        check_classification_targets(labels)
    return known, labels


def _usual_markers(present: Array, classes: Array | None) -> list[Any]:
    markers: list[Any] = [-1, "-1"] if present.dtype == object else [-1]
    if present.dtype.kind in "US":
        markers = [present.dtype.type(marker) for marker in _SPELLED_MARKERS]
    if classes is not None:
        return [marker for marker in markers if marker not in classes.tolist()]
    negative, positive = present == -1, present == 1
    if negative.any() and positive.any() and (negative | positive).all():
        warnings.warn(
            "The labels are exactly -1 and +1, so they are read as two classes. If -1 marks rows "
            "without a label, pass unlabeled=-1; to silence this, pass unlabeled=None.",
            stacklevel=5,
        )
        return []
    spelled = [str(m) for m in markers[2:] if (present == m).any()]
    if spelled:
        warnings.warn(
            f"The label {spelled[0]!r} is read as a missing one. If it names a class, say what "
            "marks missing labels with unlabeled.",
            stacklevel=5,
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
    _require_y(y)
    y = np.asarray(y)
    if y.dtype == object:
        y = np.where(_missing(y), np.nan, y)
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
