"""Each route of kernel PCA, forced, against the stored matrix on awkward clouds and weights."""

from functools import reduce

import numpy as np
import pytest
import scipy.linalg
from clouds import CLOUDS

from skgeograph import kernels
from skgeograph.engine.kernel_pca import blockwise, principal_components
from skgeograph.engine.regression.expansion import Products
from skgeograph.utils.parallel import single_threaded_blas

FEATURES = {"dense": 5, "cells": 2, "landmarks": 6, "lanczos": 6, "blockwise": 3}
# Multiples of one over the typical squared distance: very wide, ordinary and narrow.
WIDTHS = [1e-3, 0.5, 30.0]
COUNT = 3


def exact_values(K, masses):
    fractions = masses / masses.sum()
    K = K - fractions @ K
    K -= (K @ fractions)[:, None]
    roots = np.sqrt(masses)
    return scipy.linalg.eigvalsh(K * roots * roots[:, None])[::-1][:COUNT]


def by_blocks(X, masses, kernel, tol, rng):
    """The fit of four blocks, from a sample of a fifth of the rows."""

    def read_all(reading):
        blocks = zip(np.array_split(X, 4), np.array_split(masses, 4), range(4))
        return reduce(blockwise.Summary.plus, (reading.summarise(*block) for block in blocks))

    sample = rng.permutation(len(X))[: len(X) // 5]
    return blockwise.blockwise_components(
        read_all, X[sample], 5 * masses[sample], kernel, COUNT, tol, 1, rng
    )


@single_threaded_blas()
def solve(route, cloud, width, seed):
    """The route that answered, tol, and the true and the reported error."""
    rng = np.random.default_rng(seed)
    X = np.unique(CLOUDS[cloud](rng, 700, FEATURES[route]), axis=0)
    masses = 10.0 ** (rng.choice([0, 4]) * rng.uniform(-1, 1, len(X)) + rng.choice([-9, 0, 9]))
    kernel = [kernels.Gaussian, kernels.Student][rng.integers(2)](width / X.shape[1])
    tol = float(rng.choice([1e-2, 1e-4]))
    if route == "blockwise":
        found = by_blocks(X, masses, kernel, tol, rng)
    else:
        found, route = principal_components(X, masses, Products(kernel, 1), COUNT, tol, rng)
    error = np.abs(found.values / exact_values(kernel(X), masses) - 1).max()
    return route, tol, error, found.errors.max()


@pytest.mark.parametrize("route", FEATURES)
def test_a_forced_route_keeps_tol(route, force_route, monkeypatch):
    force_route(route)
    monkeypatch.setattr(blockwise, "_DRAWN_ROWS", 300)
    cases = [(cloud, width) for cloud in CLOUDS for width in WIDTHS]
    answered = 0
    for seed, case in enumerate(cases):
        taken, tol, error, reported = solve(route, *case, seed)
        assert max(error, reported) <= tol, (case, taken)
        answered += taken == route
    # A reduced problem that cannot reach tol hands over to Lanczos.
    assert answered >= len(cases) / 2
