"""The locally scaled neighbour kernel, which the estimators choose for ``kernel="auto"``."""

import numpy as np
from sklearn.base import BaseEstimator

from ..utils.typing import Array
from ..utils.validation import check_count, check_number

# Scales further apart than this count as this far apart. Otherwise a clump of near-copies,
# whose own scale is almost zero, would be cut off from the points right beside it.
_SCALE_RATIO = 10.0


class LocallyScaled(BaseEstimator):
    """Weights between near neighbours, with a bandwidth that follows the local density.

    Each distinct point has a scale s, the distance to its `scale_neighbor`-th neighbour, and a
    density ``r = min(1, median(s) / s)``. It gives each of its `n_neighbors` neighbours the
    weight ``(1 + z / (s_i s_j)) ** -power * (r_i r_j) ** density_power``, and an edge weighs
    the mean of what its two ends give.

    These weights depend on all the points, so this is a kernel for the graph estimators only,
    and not for :mod:`skgeograph.engine`.

    Parameters
    ----------
    n_neighbors : int, default=16
        Neighbours of each point, beside itself.
    scale_neighbor : int, default=5
        The neighbour that sets the scale. At most `n_neighbors`.
    power : float, default=6.0
        How fast weights fall with distance. With 0, they do not.
    density_power : float, default=4.0
        How much weaker edges are in sparse regions. Local scaling alone hides the valleys
        between clusters, and this restores them.
    hub_ratio : float or None, default=3.0
        A point that is the neighbour of more than `hub_ratio * n_neighbors` others is given
        weights that are lower in proportion, and its copies count for less. In many dimensions
        such hubs, like empty documents, would tie all clusters together. None leaves them as
        they are.
    """

    def __init__(
        self,
        n_neighbors: int = 16,
        scale_neighbor: int = 5,
        power: float = 6.0,
        density_power: float = 4.0,
        hub_ratio: float | None = 3.0,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.scale_neighbor = scale_neighbor
        self.power = power
        self.density_power = density_power
        self.hub_ratio = hub_ratio

    def _check(self) -> None:
        check_count(
            "n_neighbors", self.n_neighbors, check_count("scale_neighbor", self.scale_neighbor)
        )
        check_number("power", self.power, 0, include_low=True)
        check_number("density_power", self.density_power, 0, include_low=True)
        if self.hub_ratio is not None:
            check_number("hub_ratio", self.hub_ratio, 0)

    def _closeness(self, z: Array, own: Array, others: Array) -> Array:
        """1 + z / (s_i s_j), to be raised to minus the power."""
        return 1 + self._scaled(z, own, others)

    def _scaled(self, z: Array, own: Array, others: Array) -> Array:
        """z / (s_i s_j)."""
        return z / np.maximum(own * others, np.maximum(own, others) ** 2 / _SCALE_RATIO)

    def _densities(self, scales: Array) -> Array:
        return np.minimum(np.median(scales) / scales, 1) ** self.density_power
