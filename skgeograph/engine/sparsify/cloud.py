"""The graph to be sparsified, and the weights of listed edges at O(d) each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...kernels import Kernel
from ...utils.jit import jit_fast
from ...utils.pairwise import paired, unit_rows
from ...utils.parallel import run_all, slices
from ...utils.typing import Array, Points

_TASK_COLUMNS = 2048


@dataclass(frozen=True, eq=False)
class Cloud:
    """The graph W[i, j] = masses[i] masses[j] kernel(X[i], X[j]) for i != j (None: all one)."""

    X: Points
    kernel: Kernel
    masses: Array | None
    n_threads: int

    @property
    def n_points(self) -> int:
        return int(self.X.shape[0])

    @cached_property
    def point_masses(self) -> Array:
        return np.ones(self.n_points) if self.masses is None else np.array(self.masses, np.float64)

    @cached_property
    def _factored(self) -> tuple[Points, Array | None]:
        """The rows whose pairs give the profile's argument, and each point's factor."""
        facts, X, factors = self.kernel.facts, self.X, self.masses
        if facts.argument == "angle":
            X, norms = unit_rows(X)
            factors = self.point_masses * norms**facts.norm_power
        if not sp.issparse(X):
            # A read-only view, so that the loop is compiled for one kind of array.
            X = np.ascontiguousarray(X, np.float64).view()
            X.flags.writeable = False
        return X, factors

    def weights(self, i: Array, j: Array) -> Array:
        """W[i, j] for listed pairs of different points. Refuses values that no graph can have."""
        X, factors = self._factored
        distance = self.kernel.facts.argument == "distance"
        if sp.issparse(X):
            arguments = paired(X, i, X, j, distance=distance)
        else:
            arguments = _arguments(X, i, j, distance, np.empty(len(i)))
        with np.errstate(all="ignore"):
            values = self.kernel.profile(arguments)
            weights = values if factors is None else values * factors[i] * factors[j]
        if len(weights) and not 0 <= weights.min() <= weights.max() < np.inf:
            bad = np.flatnonzero(~((weights >= 0) & (weights < np.inf)))[0]
            raise self._refusal(i[bad], j[bad], values[bad], distance and arguments[bad] == 0)
        return weights

    def row_moments(self, rows: Array) -> Array:
        """The sums of masses[j] K(x_i, x_j)^p over j != i, for p = 1 and 2, at O(n d) a row i."""
        points = self.X[rows]

        def moments(part: slice) -> Array:
            block, masses = self.kernel.block(points, self.X[part]), self.point_masses[part]
            block[rows[:, None] == np.arange(part.start, part.stop)] = 0
            with np.errstate(all="ignore"):
                return np.array([block @ masses, block**2 @ masses])

        return np.sum(run_all(moments, slices(self.n_points, _TASK_COLUMNS), self.n_threads), 0)

    def _refusal(self, i: int, j: int, value: float, coincide: bool) -> ValueError:
        if coincide and not np.isfinite(value):
            return ValueError(
                f"{self.kernel!r} is infinite where points coincide, as rows {i} and {j} do. "
                "Remove the duplicate rows, or use a bounded kernel such as Student."
            )
        if value < 0:
            return ValueError(
                f"{self.kernel!r} gives rows {i} and {j} the negative weight {value:.3g}, and a "
                "graph has none. Use a kernel that is never negative, such as Gaussian or "
                "AbsInnerProduct."
            )
        return ValueError(
            f"{self.kernel!r} is NaN or overflows on rows {i} and {j}. Scale the points, or "
            "change the kernel's parameters."
        )


@jit_fast
def _arguments(X: Array, i: Array, j: Array, distance: bool, out: Array) -> Array:
    for e in range(len(i)):
        a, b, total = i[e], j[e], 0.0
        if distance:
            for k in range(X.shape[1]):
                total += (X[a, k] - X[b, k]) ** 2
        else:
            for k in range(X.shape[1]):
                total += X[a, k] * X[b, k]
        out[e] = total
    return out
