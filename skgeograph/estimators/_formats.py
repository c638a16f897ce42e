"""Converting the state of a graph estimator that was saved in an earlier format."""

from typing import Any

import numpy as np

from ..kernels import LocallyScaled
from ._base import FORMAT_VERSION, Cache

# The default of format 1, which only kernel="nearest_neighbors" read.
_FORMAT_1_NEIGHBORS = 10


def upgrade_graph_state(state: dict[str, Any]) -> dict[str, Any]:
    """The state in the current format. A state that is current or unfitted is returned as it is.

    Format 1 kept the rows, the map to points and the nodes as separate attributes.
    """
    if state.get("_format_version") != 1:
        return state
    state = dict(state)
    kernel, cosine = state["kernel_"], state.pop("_cosine")
    metric = "cosine" if cosine else "euclidean"
    space = {
        "metric": "affinity" if kernel == "precomputed" else metric,
        "columns": state.pop("_columns"),
        "zero_row_axis": cosine,
        "min_dtype": "float64",
    }
    graph = {
        "kernel": kernel,
        "space": space,
        "points": state.pop("_points"),
        "masses": state.pop("_masses"),
        "coarsened": state.pop("_in_cells"),
        "cache": Cache(),
    }
    local = {"scales": state.pop("_scales"), "damping": state.pop("_damping")}
    state["_graph"] = graph | local if isinstance(kernel, LocallyScaled) else graph
    state["_training"] = {"X": state.pop("_rows"), "weights": state.pop("_row_weights")}
    if state["kernel"] != "nearest_neighbors" and state["n_neighbors"] == _FORMAT_1_NEIGHBORS:
        state["n_neighbors"] = None
    if "_node_labels" in state:
        _upgrade_clustering(state)
    state["_format_version"] = FORMAT_VERSION
    return state


def _upgrade_clustering(state: dict[str, Any]) -> None:
    """Format 1 had no refinement, recorded no outliers, and gave a new row its nearest node."""
    del state["eigenvalues_"]
    values, vectors = state.pop("_spectrum"), state.pop("_node_vectors")
    state["_spectrum"] = {"count": vectors.shape[1], "values": values, "vectors": vectors}
    if state.pop("_lazy_embedding", True) is None:
        state["_lazy_rows"] = None
    state["_node_outliers"] = np.zeros(len(vectors), bool)
    state |= {"refine": "auto", "min_cluster_size": None, "_node_levels": None, "_votes": False}
