"""What `neighbors` and `jl` know of each point before they draw: its neighbours and its appeal."""

from functools import partial

import numpy as np

from ....utils.parallel import run_all, slices
from ....utils.typing import Array
from ...neighbors import SearchSettings, nearest_neighbors
from ..cloud import Cloud

# True neighbours are found for this share of the density, within limits that keep a search cheap.
_NEIGHBOR_SHARE = 0.5
_NEIGHBOR_LIMITS = (12, 128)
# Up to this many points, even a search of all pairs costs less than the draws.
_WHOLE_SEARCH = 10_000
_BLOCK = 2048
# Weights are even if in every probed row their mean square is within this of their squared mean.
_PROBED_ROWS = 64
_EVEN = 16.0
# Random points against which a point's typical kernel value is measured.
_LANDMARKS = 32
_TASK_ROWS = 4096


def pinned_neighbors(
    cloud: Cloud, density: float, order: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Each point's nearest neighbours, and its squared distance to the last of them.

    Where weights are even, a missed neighbour matters little, and is still drawn by chance. The
    search then stays within blocks of `order`, which is linear in n on any data.
    """
    n = cloud.n_points
    k = min(int(np.clip(_NEIGHBOR_SHARE * density, *_NEIGHBOR_LIMITS)), n - 1)
    search_rows = partial(nearest_neighbors, k=k, settings=SearchSettings(ordered_ties=False))
    if n <= _WHOLE_SEARCH or not _weights_are_even(cloud, rng):
        z, indices, _ = search_rows(cloud.X, n_threads=cloud.n_threads, rng=rng)
        return np.ascontiguousarray(indices, np.int32), np.ascontiguousarray(z[:, -1])
    neighbors, radii = np.empty((n, k), np.int32), np.empty(n)

    def search(rows: Array) -> None:
        z, indices, _ = search_rows(cloud.X[rows])
        neighbors[rows], radii[rows] = rows[indices], z[:, -1]

    run_all(search, np.array_split(order, n // _BLOCK), cloud.n_threads)
    return neighbors, radii


def _weights_are_even(cloud: Cloud, rng: np.random.Generator) -> bool:
    sums, squares = cloud.row_moments(rng.permutation(cloud.n_points)[:_PROBED_ROWS])
    with np.errstate(all="ignore"):
        return bool((squares / sums / sums * cloud.point_masses.sum() <= _EVEN).all())


def appeal(cloud: Cloud, rng: np.random.Generator) -> Array:
    """How often each point should be drawn, beside the points around it.

    That is its mass, unless the kernel may grow with distance: then a remote point can hold much
    of every other point's degree.
    """
    masses = cloud.point_masses
    if cloud.kernel.facts.trend < 0:
        return masses
    landmarks = cloud.X[rng.choice(cloud.n_points, _LANDMARKS, p=masses / masses.sum())]

    def summaries(rows: slice) -> Array:
        block = np.nan_to_num(np.abs(cloud.kernel.block(cloud.X[rows], landmarks)), posinf=0)
        return np.array([np.median(block, axis=1), block.mean(axis=1)])

    # A median over a mean: only a point that is heavy to most others gains.
    parts = slices(cloud.n_points, _TASK_ROWS)
    medians, means = np.hstack(run_all(summaries, parts, cloud.n_threads))
    return masses * (1 + medians / (np.median(means) or means.mean() or 1.0))
