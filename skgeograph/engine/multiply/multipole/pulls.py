"""Sums of K(x, y) m (y - x) over the sources y, which are the forces of an n-body step."""

import numpy as np

from ....utils.typing import Array
from ..base import Problem
from . import MAX_DIMENSIONS
from ._near import NearField
from ._setup import Fields
from ._work import Usage

# Rounding keeps expansions from promising more than this; below it every pair is summed.
_FINEST_EXPANSION_TOL = 1e-11


def pulls_of(problem: Problem, masses: Array) -> Array:
    """The force on a unit mass at each of the problem's distinct points; `masses` is a column."""
    n, d = problem.sources.shape
    pulls = np.zeros((d, n))
    if d > MAX_DIMENSIONS or problem.tol < _FINEST_EXPANSION_TOL:
        points, everything = problem.sources, np.array([[0, n, 0, n]])
        near = NearField(problem.kernel, points, points, everything, problem.n_threads)
        near.add(np.ascontiguousarray(masses.T), pulls, pull=True)
        return pulls.T
    # Each translation carries d + 1 vectors, while a near pair costs half as much again.
    # The pull weighs each entry by its distance, so small, distant entries must be right too.
    fields = Fields(problem, Usage(n_products=d + 1, pair_work=1.5 / (d + 1)), entrywise=True)
    sorted_masses = fields.sources.total(masses)
    fields.near.add(sorted_masses, pulls, pull=True)
    if fields.far:
        fields.far.add_pull(sorted_masses[0], pulls)
    return pulls.T[fields.targets.place]
