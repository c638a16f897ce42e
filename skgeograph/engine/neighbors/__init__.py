"""Nearest neighbours, by whichever search is predicted to be cheapest.

Every method is a `Search`. ``kd_tree`` (few dimensions, about n log n) and ``brute`` (n² d, in
linear memory) are exact. ``ivf`` (many dense rows), ``inverted_index`` (many sparse rows),
``shortlist`` and ``pynndescent`` (other metrics) may miss a neighbour, and `_recall` measures on a
sample how often they do. `_dispatch` chooses among them, and `_precomputed` reads given distances.
"""

from ._dispatch import NeighborIndex, nearest_neighbors
from ._distances import SET_METRICS
from ._functions import for_read_only_rows
from ._ivf_search import TREE_DIMENSIONS
from ._precomputed import PrecomputedIndex, precomputed_neighbors, require_stored, stored_neighbors
from ._search import Index, NeighborLists, SearchReport, other_rows
from ._settings import SearchSettings
from ._sphere import on_sphere

__all__ = [
    "SET_METRICS",
    "TREE_DIMENSIONS",
    "Index",
    "NeighborIndex",
    "NeighborLists",
    "PrecomputedIndex",
    "SearchReport",
    "SearchSettings",
    "for_read_only_rows",
    "nearest_neighbors",
    "on_sphere",
    "other_rows",
    "precomputed_neighbors",
    "require_stored",
    "stored_neighbors",
]
