"""How rare the region of a row is, so that a sample can give rare regions nodes of their own.

A row's radius is its distance to the third nearest of some reference rows. If a fraction f of all
rows have a larger radius, its chance is raised by a term in 1 / f. The rarest hundredth, thousandth
and so on then get like shares of the sample, whatever the dimension and the metric.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...utils.typing import Array, Points
from ..metrics import Metric
from ..point_set import PointSet
from ..space import Space
from .search import nearest_by_slices

# The reference rows, the one that sets a radius, and the further rows whose radii are ranked.
_REFERENCE_ROWS, _NEIGHBOR, _RANKED_ROWS = 2000, 3, 10_000
# The rows that are drawn for their rarity, for each that is drawn by weight alone.
_RARE_SHARE = 0.15


@dataclass(frozen=True, eq=False)
class Rarity:
    """The factor, from about 1 to 40, on each row's chance to be sampled."""

    search: PointSet
    radii: Array

    @classmethod
    def of(cls, X: Points, metric: Metric, rng: np.random.Generator) -> Self:
        """Learn the usual radii from a first sample."""
        space, order = Space.for_rows(X, metric), rng.permutation(X.shape[0])
        size = min(_REFERENCE_ROWS, len(order) // 2)
        search = PointSet(space=space, points=space.points(X[order[:size]]))
        return cls(search, np.sort(_radii(search, X[order[size : size + _RANKED_ROWS]])))

    def __call__(self, X: Points) -> Array:
        rarer = 1 - np.searchsorted(self.radii, _radii(self.search, X)) / len(self.radii)
        size = self.search.points.shape[0]
        return 1 + _RARE_SHARE / np.log(size) / (rarer + 1 / size)


def _radii(search: PointSet, X: Points) -> Array:
    return np.concatenate([z[:, -1] for _, z, _ in nearest_by_slices(search, X, _NEIGHBOR)])
