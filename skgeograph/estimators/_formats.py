"""Converting the state of a graph estimator that was saved in an earlier format."""

from typing import Any

import numpy as np

from ..kernels import LocallyScaled
from ..utils.cache import Cache

# The default of format 1, which only kernel="nearest_neighbors" read.
_FORMAT_1_NEIGHBORS = 10
# Formats 1 and 2 saved no `SearchSettings`. These are those of their release, and never change.
_RELEASED_SEARCH = {
    "ordered_ties": False,
    "far_factor": np.inf,
    "tree_query": 1e-6,
    "tree_leaves": 1.1e-6,
    "brute_query": 4e-6,
    "brute_neighbor": 1.5e-7,
    "brute_pair": 1.2e-9,
    "product_column": 2e-11,
    "sparse_pair": 2e-9,
    "shared_column": 1.5e-9,
    "ivf_setup": 1.3,
    "ivf_query": 1e-6,
    "ivf_float": 1.7e-11,
    "ivf_byte": 5e-12,
    "ivf_pair": 1.5e-10,
    "ivf_visit": 5e-10,
    "ivf_ranking": 4e-10,
    "ivf_keeping": 6e-8,
    "inverted_setup": 1.5,
    "inverted_read": 3e-9,
    "inverted_ranking": 6e-9,
    "shortlist_setup": 3.0,
    "loop_pair": 6e-9,
    "numpy_pair": 2e-8,
    "scipy_pair": 3e-8,
    "sparse_entry": 3e-9,
    "plain_column": 2e-10,
    "braycurtis_column": 3e-10,
    "canberra_column": 8e-10,
    "minkowski_column": 1.5e-8,
    "descent_setup": 50.0,
}


def upgrade_graph_state(state: dict[str, Any]) -> dict[str, Any]:
    """The state in the current format. A state that is current or unfitted is returned as it is."""
    for version, upgrade in ((1, _from_format_1), (2, _from_format_2)):
        if state.get("_format_version") == version:
            state = upgrade(dict(state)) | {"_format_version": version + 1}
    return state


def _from_format_2(state: dict[str, Any]) -> dict[str, Any]:
    """Format 2 kept the rows without their metric, and a clustering kept its Dask array."""
    space = state["_graph"]["space"] | {"search_settings": dict(_RELEASED_SEARCH)}
    state["_graph"] = state["_graph"] | {"space": space}
    state["_data"] = {
        "rows": state.pop("_training"),
        "metric": {
            "name": space["metric"],
            "params": space.get("params", {}),
            "linear_map": space.get("linear_map"),
        },
        "arguments": {"metric": state["metric"], "metric_params": state.get("metric_params")},
        "seed": 0,
        "search_settings": space["search_settings"],
    }
    if "_node_shares" in state:
        state["_models"] = [{"carried": state["_node_shares"]}]
    if "_node_values" in state:
        values = state.pop("_node_values")
        state["_model"] = {"carried": values.reshape(len(values), -1)}
        state["_target_shape"] = values.shape[1:]
    frame_nodes = state.pop("_frame_nodes", None)
    if state.pop("_lazy_rows", True) is None:
        state["_all_nodes"] = frame_nodes
    return state


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 kept the rows, the map to points and the nodes as separate attributes."""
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
