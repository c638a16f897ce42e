"""Nearest neighbours, by whichever search is predicted to be cheapest.

Under Euclidean distances (`_dispatch`), ``kd_tree`` (few dimensions, about n log n) and ``brute``
(n² d, in linear memory) are exact. ``ivf`` (an inverted file, for many dense rows) and
``inverted_index`` (for many sparse rows) may miss a neighbour, and measure on a sample how often
they do. `_metric_search` serves other metrics, and `_precomputed` reads given distances.
"""

from ._dispatch import TREE_DIMENSIONS, NeighborIndex, nearest_neighbors, search_method
from ._distances import SET_METRICS
from ._metric_search import MetricIndex, make_distances, metric_neighbors
from ._precomputed import PrecomputedIndex, precomputed_neighbors, require_stored, stored_neighbors
from ._result import Index, NeighborLists, Progress, SearchReport
from ._sphere import SphereIndex, on_sphere, squared_arcs

__all__ = [
    "SET_METRICS",
    "TREE_DIMENSIONS",
    "Index",
    "MetricIndex",
    "NeighborIndex",
    "NeighborLists",
    "PrecomputedIndex",
    "Progress",
    "SearchReport",
    "SphereIndex",
    "make_distances",
    "metric_neighbors",
    "nearest_neighbors",
    "on_sphere",
    "precomputed_neighbors",
    "require_stored",
    "search_method",
    "squared_arcs",
    "stored_neighbors",
]
