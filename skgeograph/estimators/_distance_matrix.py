"""X as a matrix of distances, under ``metric="precomputed"``."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..engine.geometry.duplicates import near_copies
from ..engine.neighbors import stored_neighbors
from ..utils.typing import Array, Points
from ._coarsen import Nodes, merge_rows
from ._space import Space
from ._validation import warn_caller

# Rows whose distances are compared with the diagonal.
_INSPECTED_ROWS = 64


def check_distance_matrix(D: Points) -> None:
    """Refuse training distances that are not square, and warn if they look like affinities."""
    if D.shape[0] != D.shape[1]:
        raise ValueError(
            f"With metric='precomputed', X must be the square matrix of distances among the "
            f"training rows, but it has shape {D.shape}."
        )
    if _looks_like_affinities(D):
        warn_caller(
            "With metric='precomputed', X holds distances, which are small for similar rows, but "
            "this X looks like affinities. Pass it with kernel='precomputed', or give a "
            "neighbours transformer mode='distance'."
        )


def distance_nodes(D: Points, weights: Array | None) -> tuple[Space, Nodes]:
    """The distinct rows that have a weight, each with its distances to the others.

    Copies in a sparse matrix stay apart, since merging them would leave too few neighbours.
    """
    same: Any = (lambda rows: None) if sp.issparse(D) else near_copies
    nodes = merge_rows(D, weights, same)
    columns = None
    if nodes.of_row is not None:
        columns = np.zeros(D.shape[0], bool)
        columns[np.unique(nodes.of_row, return_index=True)[1][-nodes.points.shape[0] :]] = True
    points = Space("precomputed", columns).points(nodes.points)
    stored = stored_neighbors(points) if sp.issparse(D) else None
    return Space("precomputed", columns, stored_neighbors=stored), nodes._replace(points=points)


def _looks_like_affinities(D: Points) -> bool:
    """Whether rows are farther from themselves than from others, or all stored values are 1."""
    rows = np.arange(0, D.shape[0], max(1, D.shape[0] // _INSPECTED_ROWS))
    values = D[rows].data if sp.issparse(D) else D[rows]
    if not values.size or not values.any():
        return False
    is_connectivity = sp.issparse(D) and (D.data == 1).all()
    return bool(is_connectivity or D.diagonal()[rows].mean() > values.mean())
