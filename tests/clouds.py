"""Awkward clouds of points, of about unit spread, for seeded comparisons with dense answers.

Each takes a generator, a number of rows and a number of features. Special rows come first or last.
"""

import numpy as np


def plain(rng, n, d):
    return rng.normal(size=(n, d)) * np.linspace(1, 0.5, d)


def remote_points(rng, n, d):
    X = plain(rng, n, d)
    X[0] += 1e6
    X[1] += 12
    X[-3:] -= 300
    return X


def near_copies(rng, n, d):
    X = plain(rng, n, d)
    X[: n // 10] = X[-(n // 10) :] + 10.0 ** rng.uniform(-9, -1, (n // 10, 1))
    return X


def tight_clumps(rng, n, d):
    """Groups of very unequal sizes and widths."""
    groups = np.minimum(rng.geometric(0.35, n), 12) - 1
    widths = 10.0 ** rng.uniform(-7, -0.5, (12, 1))
    return plain(rng, 12, d)[groups] + widths[groups] * plain(rng, n, d)


def heavy_tails(rng, n, d):
    return rng.standard_t(1.5, (n, d))


def far_lattice(rng, n, d):
    """Many equal distances, some repeated rows, and a large offset."""
    return rng.integers(-16, 17, (n, d)) / 8 + 2.0**20


CLOUDS = {
    cloud.__name__: cloud
    for cloud in (remote_points, near_copies, tight_clumps, heavy_tails, far_lattice)
}
