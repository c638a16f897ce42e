"""Stray groups: the outliers of a graph, which are light and barely attached.

Such a group has a tiny cut and a tiny eigenvalue. Left in the graph, it would take a cluster, or a
coordinate on which all other nodes shrink to a dot. The search takes about log(`max_mass`) passes
over a shrinking graph, and no eigenvectors.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...utils.typing import Array
from ..solve.base import StoredGraph
from .level import Level, renumber, sparse_indicator

# A group is detached if its conductance is below this fraction of that of other groups of its size.
DETACHED = 0.25
# Along a curve or a sheet, chance alone leaves groups that loose, and only these count.
FAINT = 0.01
# Less than this fraction of a group's volume is no link at all.
CUT_OFF = 1e-6
# Masses within this factor are of one size.
_ALIKE = 4


def stray_mass(masses: Array, count: int = 1) -> float:
    """The mass below which a detached group is a stray, where `count` clusters are sought.

    Chance leaves larger groups detached among more rows, so it grows with their root. It stays
    far below the mean cluster.
    """
    n = len(masses)
    return float(masses.mean() * min(np.sqrt(n) / 3, n / count / 20))


def stray_groups(level: Level, max_mass: float, detached: float = DETACHED) -> Array:
    """For each node, the number of its stray group, or -1.

    In each round, every light group joins its strongest neighbour, as in Boruvka's algorithm. A
    detached group therefore forms whole before it joins anything else. Where such groups hold most
    of the mass, they are the graph's structure and no strays. Neither is a
    group without which the graph would fall into large parts, as a stretch of a curve is.
    """
    groups, index = level._replace(compiled=False), np.arange(level.n_nodes)
    stray = np.zeros(level.n_nodes, bool)
    usual: float | None = None
    while (light := groups.masses < max_mass).any():
        conductances = groups.degrees / groups.volumes
        # Groups that have grown far beyond a stray say nothing about those of its size.
        alike = groups.masses * (groups.masses < _ALIKE * max_mass)
        if usual is None or _ALIKE * alike.sum() > groups.masses.sum():
            weights = groups.masses if usual is None else alike
            usual = np.quantile(conductances, 0.5, weights=weights, method="inverted_cdf")
        found = light & (conductances <= max(detached * usual, CUT_OFF))
        stray |= found[index]
        if not (joining := light & ~found).any():
            break
        joined = _with_strongest(groups, joining)
        groups, index = groups.contract(joined), joined[index]
    if stray.all() or not stray.any():
        return np.full(level.n_nodes, -1)
    return _numbered(level, stray, max_mass)


def with_outliers(level: Level, strays: Array, outliers: Array) -> Array:
    """The stray groups, and further ones for the other nodes of the mask `outliers`."""
    added = outliers & (strays < 0)
    if not added.any() or (added | (strays >= 0)).all():
        return strays
    strays = strays.copy()
    strays[added] = strays.max() + 1 + StoredGraph(level.subgraph(added).W).components
    return strays


def _with_strongest(level: Level, joining: Array) -> Array:
    """The groups that form when each node of a mask joins the neighbour of its heaviest edge."""
    W, partners = level.W, np.arange(level.n_nodes)
    # Of equal edges, that to the larger neighbour is taken, so that none leads into a loose end.
    bias = 1 + 1e-9 * level.volumes / level.volumes.max()
    if sp.issparse(W):
        weights = W.data * bias[W.indices]
        sizes, heaviest = np.diff(W.indptr), np.zeros(level.n_nodes)
        heaviest[sizes > 0] = np.maximum.reduceat(weights, W.indptr[:-1][sizes > 0])
        edges = np.flatnonzero(weights == np.repeat(np.where(joining, heaviest, -1), sizes))
        partners[np.searchsorted(W.indptr, edges, side="right") - 1] = W.indices[edges]
    else:
        partners[joining] = (W[joining] * bias).argmax(axis=1)
    return connected_components(sparse_indicator(partners, len(partners)))[1].astype(np.intp)


def _numbered(level: Level, stray: Array, max_mass: float) -> Array:
    """Number the strays, with what hangs from them alone."""
    labels = np.empty(level.n_nodes, np.intp)
    rest = level.subgraph(~stray)
    parts = StoredGraph(rest.W).components
    large = np.bincount(parts, rest.masses) >= max_mass
    labels[~stray] = (np.cumsum(large) - 1)[parts]
    stray[~stray] = ~large[parts]
    if 2 * level.masses[stray].sum() >= level.masses.sum():
        return np.full(level.n_nodes, -1)
    n_large, inner = int(large.sum()), level.subgraph(stray)
    floors = CUT_OFF * inner.volumes
    labels[stray] = n_large + StoredGraph(sp.csr_array(inner.W) > floors.min()).components
    if n_large > 1:
        quotient = level._replace(compiled=False).contract(labels)
        links = sp.coo_array(quotient.W[n_large:, :n_large])
        real = links.data > CUT_OFF * quotient.volumes[n_large + links.row]
        bridges = n_large + np.flatnonzero(np.bincount(links.row[real]) > 1)
        stray &= ~np.isin(labels, bridges)
    return keep_labels_of(labels, np.bincount(labels, stray) > 0)


def keep_labels_of(labels: Array, kept: Array) -> Array:
    """Labels without gaps for the groups in the mask `kept`, and -1 for all other nodes."""
    inside = (labels >= 0) & kept[labels]
    result = np.full(len(labels), -1)
    result[inside] = renumber(labels[inside])
    return result
