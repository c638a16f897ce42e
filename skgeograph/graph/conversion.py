"""X, in whatever container the user holds it, as a checked array or sparse matrix."""

import sys
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils import check_array

from ..utils.typing import Array, Points
from ..utils.validation import compact_csr
from .distance_matrix import as_distances
from .networks import adjacency, is_network
from .tables import column_names, text_columns

# The metrics that compare rows with gaps.
WITH_GAPS = ("nan_euclidean", "gower")
# An error lists this many rows or columns.
_LISTED = 5


def as_points(X: Any, metric: Any, min_rows: int = 1) -> Points:
    """A C-contiguous float64 or float32 array, or a float64 csr_array, that the metric can read.

    The array may be the caller's own, so never write to it, and copy it to keep it. `metric` is
    None for an estimator that has none, and "affinity" where X holds weights.
    """
    name = metric if isinstance(metric, str) else None
    if is_network(X):
        if name not in ("affinity", "precomputed"):
            raise ValueError(
                f"X is a network ({type(X).__name__}), which has edges and no features. Fit on it "
                "with kernel='precomputed', and predict for it only with a model fitted so."
            )
        X = adjacency(X)
    points = _as_floats(X, metric, min_rows)
    if name == "precomputed":
        return as_distances(points)
    points = compact_csr(points) if sp.issparse(points) else points
    _check_values(points, metric, column_names(X))
    return points


def refuse_annotated_data(X: Any) -> None:
    """Refuse an AnnData object, which NumPy would take apart cell by cell."""
    if isinstance(X, getattr(sys.modules.get("anndata"), "AnnData", ())):
        raise ValueError(
            "X is an AnnData object. Pass one of its matrices: X.obsm['X_pca'], X.X, or "
            "X.obsp['connectivities'] with kernel='precomputed'."
        )


def listed(items: Any) -> str:
    """The first few of some names or numbers, for a message."""
    shown = ", ".join(repr(item) for item in items[:_LISTED])
    return shown if len(items) <= _LISTED else f"{shown} and {len(items) - _LISTED:,} more"


def _as_floats(X: Any, metric: Any, min_rows: int) -> Points:
    try:
        return check_array(
            X,
            accept_sparse="csr",
            dtype=[np.float64, np.float32],
            order="C",
            ensure_min_samples=min_rows,
            ensure_all_finite=False,
            input_name="X",
        )
    except (TypeError, ValueError) as error:
        is_table = column_names(X) is not None or "could not convert string" in str(error)
        columns = text_columns(X) if is_table and "Complex" not in str(error) else []
        if not columns:
            raise
        way_out = "Encode them, as by OneHotEncoder"
        if metric not in (None, "affinity", "precomputed"):
            way_out = "Use metric='gower', which compares numbers and categories; or encode them"
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            f"X has columns that are not numbers: {listed(columns)}. {way_out}. ({error})"
        ) from None


def _check_values(X: Points, metric: Any, names: list[Any] | None) -> None:
    values = X.data if sp.issparse(X) else X
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(values.sum()):
            return

    def columns(mask: Array) -> str:
        found = np.unique(X.indices[mask]) if sp.issparse(X) else np.flatnonzero(mask.any(axis=0))
        return listed([names[j] if names else j for j in found.tolist()])

    infinite, missing = np.isinf(values), np.isnan(values)
    if infinite.any():
        raise ValueError(
            f"Input X contains infinity, in the columns {columns(infinite)}. Replace or drop it."
        )
    if missing.any() and metric not in WITH_GAPS:
        way_out = "Fill the gaps, as by SimpleImputer"
        if metric not in (None, "affinity"):
            way_out = "Use metric='nan_euclidean' or 'gower', which allow gaps; or fill them"
        raise ValueError(f"Input X contains NaN, in the columns {columns(missing)}. {way_out}.")
    if not sp.issparse(X) and missing.all(axis=1).any():
        raise ValueError(
            f"The rows at positions {listed(np.flatnonzero(missing.all(axis=1)).tolist())} of X "
            "are all NaN, so they have no distance to any other. Drop them."
        )
