"""Euclidean nearest neighbours, by whichever search is predicted to be cheapest.

``kd_tree`` (few dimensions, about n log n) and ``brute`` (n² d, in linear memory) are exact.
``ivf`` (an inverted file, for many rows in many dimensions) may miss a neighbour, and measures on
a sample how often it does.
"""

from ._dispatch import TREE_DIMENSIONS, NeighborIndex, nearest_neighbors, search_method
from ._result import NeighborLists, Progress, SearchReport

__all__ = [
    "TREE_DIMENSIONS",
    "NeighborIndex",
    "NeighborLists",
    "Progress",
    "SearchReport",
    "nearest_neighbors",
    "search_method",
]
