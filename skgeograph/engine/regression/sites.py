"""Measurements, merged by the point at which they were taken."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...utils.typing import Array, Points
from ..geometry.duplicates import equal_rows


class Sites(NamedTuple):
    """Distinct points with the weighted means of their targets, which is all that a fit needs.

    Attributes
    ----------
    points : ndarray or csr_array of shape (n_sites, n_features)
    targets : ndarray of shape (n_sites, n_outputs)
    masses : ndarray of shape (n_sites,)
        The total weight of each site's rows.
    scatter : ndarray of shape (n_outputs,)
        The weighted sum of squares of the rows' targets about those of their sites.
    n_repeats : int
        The degrees of freedom of `scatter`. A row that repeats both the point and the targets of
        another is no new measurement, and counts only as weight.
    """

    points: Points
    targets: Array
    masses: Array
    scatter: Array
    n_repeats: int

    @classmethod
    def of(
        cls,
        points: Points,
        masses: Array | None,
        of_row: Array | None,
        Y: Array,
        weights: Array | None,
    ) -> "Sites":
        """From merged points, the point of each row (-1 for none), and the rows' targets Y."""
        n = points.shape[0]
        masses = np.ones(n) if masses is None else masses
        if of_row is None:
            return cls(points, Y, masses, np.zeros(Y.shape[1]), 0)
        weights = np.ones(len(Y)) if weights is None else weights
        rows = np.flatnonzero(weights)
        Y, weights, owners = Y[rows], weights[rows], of_row[rows]
        shares = sp.csr_array((weights / masses[owners], (owners, np.arange(len(rows)))))
        means = shares @ Y
        copies = equal_rows(np.column_stack([owners, Y]))
        n_repeats = (len(rows) if copies is None else len(copies[0])) - n
        scatter = weights @ (Y - means[owners]) ** 2 * (n_repeats > 0)
        return cls(points, means, masses, scatter, n_repeats)
