"""Where labels and targets come in: which rows have one, read as the person meant them."""

import numbers
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from sklearn.utils import check_array
from sklearn.utils.validation import column_or_1d

from ..graph.blocks.arrays import in_memory
from ..utils.missing import is_missing, values_and_gaps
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


def read_labels(
    y: Any, unlabeled: Any, n: int, classes: Array | None = None
) -> tuple[Array, Array]:
    """The mask of labelled rows, and their labels.

    `classes` are those of a fitted estimator: what was a class then is no marker now.
    """
    if np.ndim(unlabeled) != 0:
        raise ValueError(f"unlabeled={unlabeled!r} must be 'auto' or one marker.")
    y, missing = _as_array(y)
    known = ~missing if y.ndim == 1 else column_or_1d(~missing, warn=True)
    y = y.ravel()
    _require_rows(y, n)
    if isinstance(unlabeled, str) and unlabeled == "auto":
        markers = _usual_markers(y[known], classes)
    else:
        markers = [] if is_missing(unlabeled) else [unlabeled, str(unlabeled)]
    known[known] = ~_among(y[known], markers)
    if not known.any():
        raise ValueError(
            "y has no label: every row is marked as unlabeled. Label at least one row."
        )
    labels = _of_one_type(y[known])
    if labels.dtype.kind == "f" and not (np.isfinite(labels) & (labels == np.rint(labels))).all():
        raise ValueError(
            "Unknown label type: continuous. y holds fractions or infinity, which are no classes. "
            "For real values, use LaplacianRegressor."
        )
    return known, labels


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
            stacklevel=5,
        )
        return []
    spelled = [marker for marker in spellings if (present == marker).any()]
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
    y, missing = _as_array(y)
    if missing.any():
        y = np.where(missing, np.nan, y)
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
