"""What `neighbors` and `jl` know of each point before they draw: its neighbours and its appeal."""

import numpy as np

from ..._threads import run_all, slices
from ..._typing import Array
from ..geometry.neighbors import nearest_neighbors
from .cloud import Cloud

# True neighbours are found for this share of the density, within limits that keep a search cheap.
_NEIGHBOR_SHARE = 0.5
_NEIGHBOR_LIMITS = (12, 128)
# Random points against which a point's mean kernel value is measured.
_LANDMARKS = 32
_TASK_ROWS = 4096


def pinned_neighbors(cloud: Cloud, density: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Each point's nearest neighbours, and its squared distance to the last of them."""
    k = min(int(np.clip(_NEIGHBOR_SHARE * density, *_NEIGHBOR_LIMITS)), cloud.n_points - 1)
    z, indices = nearest_neighbors(cloud.X, k, n_threads=cloud.n_threads, rng=rng)
    return np.ascontiguousarray(indices, np.int32), np.ascontiguousarray(z[:, -1])


def appeal(cloud: Cloud, rng: np.random.Generator) -> Array:
    """How often each point should be drawn, beside the points around it.

    That is its mass, unless the kernel may grow with distance: then a remote point can hold much
    of every other point's degree.
    """
    masses = cloud.point_masses
    if cloud.kernel.facts.trend < 0:
        return masses
    landmarks = cloud.X[rng.choice(cloud.n_points, _LANDMARKS, p=masses / masses.sum())]

    def mean_values(rows: slice) -> Array:
        block = cloud.kernel.block(cloud.X[rows], landmarks)
        return np.nan_to_num(np.abs(block), posinf=0).mean(axis=1)

    means = np.concatenate(
        run_all(mean_values, slices(cloud.n_points, _TASK_ROWS), cloud.n_threads)
    )
    return masses * (1 + means / (means.mean() or 1.0))
