"""The kernel that the parameters `kernel`, `gamma` and `n_neighbors` stand for."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
from sklearn.base import clone

from ..engine.affinity.knn import intrinsic_dimension
from ..engine.neighbors import NeighborIndex
from ..kernels import Cosine, Gaussian, Kernel, Linear, LocallyScaled, Polynomial
from ..kernels._foreign import refuse_foreign
from ..utils.caller import warn_caller
from ..utils.typing import Array, Points
from ..utils.validation import check_count, check_number, check_option
from .space import FEW_FEATURES

# What the graph is for: comparing partitions, spreading classes, smooth functions, or its edges.
Aim = Literal["clusters", "classes", "smooth", "edges"]

NAMES = ("auto", "rbf", "nearest_neighbors", "poly", "cosine", "linear", "precomputed")

# The neighbours of "nearest_neighbors", as in scikit-learn.
_DEFAULT_NEIGHBORS = 10


class AutoKernel(NamedTuple):
    """The automatic kernel, with the neighbours of a point beside itself if the user set them."""

    n_neighbors: int | None = None


# A string is "precomputed", or "rbf" as long as its gamma has not been chosen.
GraphKernel = Kernel | LocallyScaled | AutoKernel | str


class _Preset(NamedTuple):
    """The parameters of a `LocallyScaled` kernel."""

    n_neighbors: int
    scale_neighbor: int
    density_power: float
    power: float = 6.0


# Data of up to this intrinsic dimension have valleys of low density that neighbours can see.
_FEW_DIMENSIONS = 3.5
# The neighbours from which that dimension is estimated.
_DIMENSION_NEIGHBORS = 10
# In few dimensions a fine scale follows thin shapes and small clusters.
_FINE = _Preset(n_neighbors=16, scale_neighbor=5, density_power=4.0)
# Clustering tries two unlike graphs: a wide one that bridges noise and barely heeds density, and
# a fine one that cuts along its valleys.
_WIDE = _Preset(n_neighbors=36, scale_neighbor=15, density_power=1.0)
_VALLEYS = _Preset(n_neighbors=16, scale_neighbor=5, density_power=5.0)
# In many dimensions, classes spread best where a wide scale keeps near-copies from trapping a walk.
_MANY_FOR_CLASSES = _Preset(n_neighbors=12, scale_neighbor=12, density_power=0.0)
# Clusters in many dimensions want nearly even weights, or they would split off sparse regions.
_MANY_FOR_CLUSTERS = _Preset(n_neighbors=15, scale_neighbor=5, density_power=0.0, power=4.0)
# Coordinates and real values should vary evenly, and not jump wherever points are sparse.
_SMOOTH = _Preset(n_neighbors=16, scale_neighbor=10, density_power=0.0)
# Lists of this length serve every preset but the wide one.
SHARED_NEIGHBORS = _FINE.n_neighbors
# Rows whose neighbours set a default gamma, and the neighbour that does.
_GAMMA_ROWS, _GAMMA_NEIGHBOR = 2000, 15
# Neighbours are sought among at most this many rows. Further rows then reduce the graph's noise,
# instead of narrowing the kernel until nothing can be merged.
_GAMMA_SAMPLE = 20_000


def named_kernel(
    name: str, gamma: float | None, degree: Any, coef0: Any, n_features: int
) -> Kernel:
    """scikit-learn's "poly", "linear" or "cosine"."""
    if name == "poly":
        return Polynomial(degree, 1 / n_features if gamma is None else gamma, coef0)
    return Linear() if name == "linear" else Cosine()


def own_kernel(kernel: Any, gamma: float | None) -> Any:
    """A copy of the user's kernel object, which leaves `gamma` nothing to set."""
    if gamma is not None:
        raise ValueError(
            f"gamma={gamma!r} applies to kernel='rbf' and 'poly', not to {kernel!r}. Set it on "
            "the kernel itself; in a grid search, as kernel__gamma."
        )
    return clone(kernel)


def read_kernel(kernel: Any, gamma: Any, n_neighbors: Any, n_features: int) -> GraphKernel:
    """The checked kernel, as far as it is known before the data are seen.

    A `gamma` or `n_neighbors` that the kernel has no use for draws a warning.
    """
    if gamma is not None:
        check_number("gamma", gamma, 0)
    if n_neighbors is not None:
        check_count("n_neighbors", n_neighbors, 2)
    chosen = _choose_kernel(kernel, gamma, n_neighbors, n_features)
    name = kernel if isinstance(kernel, str) else None
    if gamma is not None and name not in ("auto", "rbf", "poly"):
        warn_caller(
            f"gamma={gamma!r} has no effect with kernel={kernel!r}. It applies to kernel='rbf' "
            "and 'poly'. Leave gamma=None."
        )
    counts_neighbors = isinstance(chosen, AutoKernel) or name == "nearest_neighbors"
    if n_neighbors is not None and not counts_neighbors:
        warn_caller(
            f"n_neighbors={n_neighbors!r} has no effect with kernel={kernel!r} and "
            f"gamma={gamma!r}. It applies to kernel='nearest_neighbors', and to 'auto' without a "
            "gamma. Leave n_neighbors=None."
        )
    return chosen


def _choose_kernel(
    kernel: Any, gamma: float | None, n_neighbors: int | None, n_features: int
) -> GraphKernel:
    if isinstance(kernel, LocallyScaled):
        kernel._check()
    if isinstance(kernel, Kernel | LocallyScaled):
        return own_kernel(kernel, gamma)
    if kernel == "laplacian":
        raise ValueError(
            "kernel='laplacian' is an l1 kernel, which is not supported. kernels.Exponential is "
            "its Euclidean counterpart."
        )
    refuse_foreign(kernel)
    if callable(kernel):
        raise ValueError(f"kernel={kernel!r} is a function. Wrap f(z) as kernels.Radial(f).")
    name = check_option("kernel", kernel, NAMES)
    if name in ("auto", "rbf") and gamma is not None:
        return Gaussian(gamma)
    # scikit-learn counts a point as its own first neighbour.
    if name == "auto":
        return AutoKernel(None if n_neighbors is None else n_neighbors - 1)
    if name == "nearest_neighbors":
        return LocallyScaled((n_neighbors or _DEFAULT_NEIGHBORS) - 1, 1, 0.0, 0.0, None)
    if name in ("rbf", "precomputed"):
        return name
    return named_kernel(name, gamma, 3, 1.0, n_features)


def neighbors_needed(n_features: int, aim: Aim) -> int:
    """The neighbours that "auto" searches for. In many features each costs, so none is spare."""
    return (_WIDE if aim == "clusters" and n_features <= FEW_FEATURES else _FINE).n_neighbors


def has_few_dimensions(z: Array) -> bool:
    """Whether points with these squared distances to their neighbours lie near a thin manifold."""
    return intrinsic_dimension(z[:, :_DIMENSION_NEIGHBORS]) <= _FEW_DIMENSIONS


def local_kernels(
    z: Array, few_dimensions: bool, aim: Aim, n_neighbors: int | None = None
) -> list[LocallyScaled]:
    """The automatic kernel or, for clusters, the ones worth comparing, the widest first.

    `z` holds the squared distances to the neighbours. A given `n_neighbors` widens or narrows
    the kernel in proportion.
    """
    if aim == "smooth":
        presets = [_SMOOTH]
    elif few_dimensions:
        presets = [_WIDE, _VALLEYS] if aim == "clusters" else [_FINE]
    else:
        presets = [_MANY_FOR_CLASSES if aim == "classes" else _MANY_FOR_CLUSTERS]
    if n_neighbors is not None:
        presets = [_resized(preset, n_neighbors) for preset in presets]
    # On a handful of points, so wide a scale would connect everything to everything.
    max_scale = max(1, len(z) // 5) if n_neighbors is None else n_neighbors
    usable = [
        preset
        for preset in presets
        if preset.scale_neighbor <= max_scale and preset.n_neighbors <= z.shape[1]
    ]
    return [
        LocallyScaled(count, min(scale_neighbor, max_scale), power, density_power)
        for count, scale_neighbor, density_power, power in usable or presets[-1:]
    ]


def _resized(preset: _Preset, n_neighbors: int) -> _Preset:
    scale_neighbor = math.ceil(preset.scale_neighbor * n_neighbors / preset.n_neighbors)
    return preset._replace(n_neighbors=n_neighbors, scale_neighbor=scale_neighbor)


def local_gamma(X: Points, n_threads: int) -> float:
    """The gamma at which weights fall by e between the nearest neighbour and the 15th.

    The fall, not the distance, is what tells neighbours apart in many dimensions. An upper
    quartile of it keeps the sparser regions connected.
    """
    if X.shape[0] > _GAMMA_SAMPLE:
        X = X[np.random.default_rng(0).choice(X.shape[0], _GAMMA_SAMPLE, replace=False)]
    n = X.shape[0]
    if n < 2:
        return 1.0
    k = min(max(2, n // 5), _GAMMA_NEIGHBOR, n - 1)
    z = NeighborIndex(X, n_threads).query(X[:: -(-n // _GAMMA_ROWS)], k + 1)[0]
    return float(1 / np.quantile(np.maximum(z[:, -1] - z[:, 1], z[:, -1] / 10), 0.75))
