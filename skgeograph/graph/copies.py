"""Nodes in which copies count once, and in which rounding has left no stripes.

A row's neighbours should tell where it lies among the other rows. They do not if they are all
versions of that row, or all share one rounded value.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..engine.affinity.copies import JUMP, tight_groups
from ..engine.multilevel.level import renumber
from ..engine.neighbors import NeighborLists
from ..utils.cache import Cache
from ..utils.stages import stage
from ..utils.typing import Array
from .local import automatic_lists
from .nodes import Nodes
from .outliers import NEIGHBORS, THRESHOLD, OutlierScores
from .presets import SHARED_NEIGHBORS, Aim
from .run import Run

# Copies are worth another search if they are this fraction of the nodes, or fill half a list.
_MIN_COPIED = 0.01
# A rounded column has at least this many values, and most neighbours share theirs.
_MIN_LEVELS, _TIED = 5, 0.9
_SAMPLED_ENTRIES = 50_000
# A tight group lies apart if it would have this outlier score as one row.
REMOTE = 1.5 * THRESHOLD


class Copies(NamedTuple):
    """Nodes with their tight groups merged.

    Attributes
    ----------
    nodes : Nodes
        One node for each group of copies, with the mass of its heaviest, and all other nodes.
    places : ndarray of shape (n_given_nodes,)
        The place among those of each node that was given.
    remote : ndarray of shape (n_nodes,)
        For a node of a tight group that lies apart from all others, the group's number, or -1.
        Such a group is no set of copies but a small cluster, and is not merged.
    groups : ndarray of shape (n_given_nodes,)
        The tight group of each node that was given.
    """

    nodes: Nodes
    places: Array
    remote: Array
    groups: Array


def find_copies(nodes: Nodes, aim: Aim, run: Run, pinned: Array | None = None) -> Copies:
    """Merge the tight groups that lie among other rows. Nodes in the mask `pinned` stay."""
    alone = np.arange(len(nodes))
    unmerged = Copies(nodes, alone, np.full(len(nodes), -1), alone)
    if nodes.space.stored_neighbors is not None or nodes.space.metric == "affinity":
        return unmerged
    z, neighbors, search = automatic_lists(nodes, aim, run)
    lists = NeighborLists(z[:, :SHARED_NEIGHBORS], neighbors[:, :SHARED_NEIGHBORS], search)
    with stage("merging copies"):
        groups = nodes.searches.get("tight groups", lambda: tight_groups(*lists[:2]), aim)
        sizes = np.bincount(groups)
        few_copies = len(sizes) > (1 - _MIN_COPIED) * len(nodes) and sizes.max() < NEIGHBORS
        if few_copies or len(sizes) <= NEIGHBORS:
            return unmerged._replace(groups=groups)
        merged, index = _merged(nodes, groups, lists)
        z, neighbors, _ = automatic_lists(merged, aim, run)
        # Where all lists stay within groups, only this search tells whether those are tight.
        filled = sizes[groups] > lists.indices.shape[1]
        if (
            filled.mean() > 0.5
            and np.median((z[index, 0] / lists.squared_distances[:, -1])[filled]) < JUMP**2
        ):
            return unmerged
        scores = OutlierScores.of_lists(z, neighbors).scores
        # Where most rows have copies, an outlier has its share of them too.
        remote = (scores[index] > REMOTE) & (sizes[groups] > 2 * sizes[groups].mean())
        # A group that is as wide as other rows' neighbourhoods holds no copies, however far off.
        widths = np.bincount(groups, _inner_distances(groups, lists)) / sizes
        staying = remote | (JUMP**2 * widths > np.median(z[:, NEIGHBORS - 1]))[groups]
        if pinned is not None:
            staying |= pinned
        if staying.any():
            merged, index = _merged(
                nodes, renumber(np.where(staying, len(sizes) + alone, groups)), lists
            )
    of_merged = np.full(len(merged), -1)
    of_merged[index[remote]] = groups[remote]
    return Copies(merged, index, of_merged, groups)


def without_copies(
    nodes: Nodes, aim: Aim, min_nodes: int, run: Run, pinned: Array | None = None
) -> Nodes:
    """The nodes without stripes, and with their copies merged if `min_nodes` are then left."""
    nodes = without_stripes(nodes, aim, run)
    merged = find_copies(nodes, aim, run, pinned).nodes
    return merged if len(merged) >= min_nodes else nodes


def without_stripes(nodes: Nodes, aim: Aim, run: Run) -> Nodes:
    """The nodes, with each coarsely rounded coordinate spread evenly over what it stands for."""
    points = nodes.points
    if nodes.space.metric not in (
        "euclidean",
        "manhattan",
        "chebyshev",
        "minkowski",
    ) or sp.issparse(points):
        return nodes
    neighbors = automatic_lists(nodes, aim, run).indices[:, :NEIGHBORS]
    if neighbors.shape[1] < NEIGHBORS:
        return nodes
    rows = np.arange(0, len(nodes), 1 + points.size // _SAMPLED_ENTRIES)
    tied = (points[neighbors[rows]] == points[rows, None]).mean(axis=(0, 1)) > _TIED
    steps = np.zeros(len(tied))
    for column in np.flatnonzero(tied):
        values, counts = np.unique(points[rows, column], return_counts=True)
        gaps = np.diff(values)
        if len(values) >= _MIN_LEVELS and 2 * counts.max() < len(rows):
            steps[column] = gaps.min() * (np.median(gaps) < 1.01 * gaps.min())
    if not steps.any():
        return nodes

    def spread() -> Nodes:
        offsets = steps * np.random.default_rng(0).uniform(-0.5, 0.5, points.shape)
        return replace(nodes, points=points + offsets, searches=Cache(), cache=Cache())

    return nodes.cache.get("without stripes", spread)


def _inner_distances(groups: Array, lists: NeighborLists) -> Array:
    """Each node's mean squared distance to the members of its own group that it lists."""
    inside = groups[lists.indices] == groups[:, None]
    return lists.squared_distances.sum(axis=1, where=inside) / np.maximum(inside.sum(axis=1), 1)


def _merged(nodes: Nodes, groups: Array, lists: NeighborLists) -> tuple[Nodes, Array]:
    """The nodes with only the most central one of each group, and the place of each among those."""
    if groups.max() + 1 == len(nodes):
        return nodes, np.arange(len(nodes))
    order = np.argsort(-_inner_distances(groups, lists), kind="stable")
    centres = np.empty(groups.max() + 1, np.intp)
    centres[groups[order]] = order
    kept = np.sort(centres)
    index = np.searchsorted(kept, centres)[groups]

    def build() -> Nodes:
        space, points, masses = nodes.space, nodes.points[kept], None
        if space.metric == "precomputed":
            columns = np.ones(len(nodes), bool) if space.columns is None else space.columns.copy()
            columns[columns] = np.isin(np.arange(len(nodes)), kept)
            space, points = replace(space, columns=columns), points[:, kept]
        if nodes.masses is not None:
            masses = np.zeros(len(kept))
            np.maximum.at(masses, index, nodes.masses)
        of_row = index if nodes.of_row is None else np.append(index, -1)[nodes.of_row]
        return replace(
            nodes,
            space=space,
            points=points,
            masses=masses,
            of_row=of_row,
            searches=Cache(),
            cache=Cache(),
        )

    return nodes.cache.get(f"without copies {len(kept)}", build, index.tobytes()), index
