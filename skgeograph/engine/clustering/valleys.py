"""Whether the rows thin out between two groups, by a measure that is free of size and dimension."""

import numpy as np
import scipy.sparse as sp

from ...utils import progress
from ...utils.typing import Array, Sparse
from .evidence import Evidence
from .tree import CHANCE_EDGES, Tree

# A tree finds weaker places in a thinner group. A depth is lowered by this times the logarithm of
# how much less of a group's volume crosses its middle than the fifth that does in many dimensions.
_THINNESS = 0.55


def valley_depths(evidence: Evidence, parts: Array, tree: Tree, min_mass: float) -> Array:
    """For each merge of the parts, the depth of the valley between its two groups.

    It is the logarithm of the weight that crosses the middle of either group, over the weight
    between them, plus that of the dip in density. The halves of one cluster have a depth below
    zero, and groups without edges between them an infinite one. It is left at zero for groups
    lighter than `min_mass`, and where the nodes have no positions.
    """
    level, spheres, unit = evidence.level, evidence.spheres, evidence.row_volume
    depths = np.where(np.isinf(tree.closeness), np.inf, 0.0)
    if spheres is None:
        return depths
    W, measured = sp.csr_array(level.W), (tree.lighter_sides >= min_mass) & np.isfinite(depths)
    members = np.split(np.argsort(parts, kind="stable"), np.bincount(parts).cumsum()[:-1])
    for step, (first, second) in enumerate(progress.counted(tree.pairs.tolist(), len(depths))):
        groups = members[first], members[second]
        if measured[step]:
            between, within = _fluxes(W, spheres, groups) / unit + CHANCE_EDGES
            volume = min(level.volumes[nodes].sum() for nodes in groups) / unit
            # One standard error comes off, and what chance gives in a thin group.
            chance = within**-0.5 + _THINNESS * np.log(volume / within / 5)
            depths[step] = np.log(within / between) - tree.dips[step] - chance
        members[first] = np.concatenate(groups)
    return depths


def _fluxes(W: Sparse, points: Array, groups: tuple[Array, Array]) -> Array:
    """The weight between two groups, and the lesser of those across their own middles."""
    first, second = (points[nodes] for nodes in groups)
    line = second.mean(axis=0) - first.mean(axis=0)
    # Each node is in the lower or upper half of the first group, in those of the second, or out.
    halves = np.zeros((W.shape[0], 4))
    for side, along in enumerate((first @ line, second @ line)):
        halves[groups[side], 2 * side + (along > np.median(along))] = 1
    nodes = np.concatenate(groups)
    weights = halves[nodes].T @ (W[nodes] @ halves)
    return np.array([weights[:2, 2:].sum(), min(weights[0, 1], weights[2, 3])])
